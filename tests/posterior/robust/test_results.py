"""Robust results are one whole."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import countmix as cm
from tests.conftest import SHORT, short_fit
from tests.posterior.robust.cases import (
    added_zeros,
    frame,
    responders,
    silenced_subjects,
    switched,
    switched_with_bars,
)

CASES = [(switched, responders), (switched_with_bars, silenced_subjects)]


@pytest.mark.parametrize(("fitted", "data"), CASES)
def test_every_report_agrees_with_the_others_and_with_the_data(fitted, data):
    fit, data = fitted(), data()
    means = data.groupby("arm").y.mean()
    assert fit.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.002)
    np.testing.assert_allclose(fit.fittedvalues.groupby(data.arm).mean(), means, rtol=0.02)
    np.testing.assert_allclose(fit.effects("arm").estimate, means, rtol=0.04)
    np.testing.assert_allclose(fit.params, fit.draws[fit.params.index].mean())
    ratio = fit.effects(contrast="ratio").set_index("term").loc["arm"]
    ends = np.exp(fit.conf_int().loc["arm"])
    np.testing.assert_allclose([ratio.conf_low, ratio.conf_high], ends, rtol=1e-4)
    simulated = fit.simulate(size=200, seed=1).mean(axis=1).groupby(data.arm).mean()
    np.testing.assert_allclose(simulated, means, rtol=0.05)
    assert fit.check().verdict["total by arm"] == "ok"
    assert fit.plot().axes


@pytest.mark.parametrize("random", ["normal", "dp"])
def test_population_means_add_up_whatever_the_effects_are_taken_for(random):
    data = silenced_subjects()
    fit = short_fit("y ~ arm + (1|subject)", data, robust=True, random=random, warmup=100)
    np.testing.assert_allclose(fit.effects("arm").estimate, data.groupby("arm").y.mean(), rtol=0.06)


def test_the_names_are_the_posteriors_and_the_shape_is_still_fitted():
    fit = switched_with_bars()
    kept = short_fit(fit.model.formula, silenced_subjects(), robust=False, draws=5, warmup=20)
    assert list(fit.draws) == list(kept.draws)
    zeros = short_fit("y ~ arm", added_zeros(), robust=True).predict(which="zero")
    assert zeros.mean() == pytest.approx(np.mean(added_zeros().y == 0), abs=0.05)


def test_a_stated_prior_counts_as_beside_a_likelihood_with_the_robust_variance():
    data = silenced_subjects()  # Its clusters hold a third of the rows' information.
    options = {"cluster": "subject", "family": "poisson", "draws": 1000}
    free = short_fit("y ~ arm", data, **options)
    fit = short_fit("y ~ arm", data, priors={"arm": cm.priors.Normal(-0.4, 0.1)}, **options)
    precisions = np.array([free.bse["arm"], 0.1]) ** -2
    mean = np.average([free.params["arm"], -0.4], weights=precisions)
    assert fit.params["arm"] == pytest.approx(mean, abs=0.015)
    assert fit.bse["arm"] == pytest.approx(precisions.sum() ** -0.5, rel=0.06)


def test_a_cell_of_zeros_keeps_its_one_sided_interval():
    rng = np.random.default_rng(0)
    data = frame(rng, 200, 1).assign(y=rng.poisson(2, 200)).eval("y = y * (1 - arm)")
    with pytest.warns(cm.DataWarning, match="Every count is zero"):
        robust, plain = (
            short_fit("y ~ arm", data, family="poisson", robust=asked, draws=2000).conf_int()
            for asked in (True, False)
        )
    assert robust.loc["arm", 1] == pytest.approx(plain.loc["arm", 1], abs=0.4)
    assert robust.loc["arm", 0] == pytest.approx(plain.loc["arm", 0], rel=0.2)


def test_a_monotone_curve_stays_monotone():
    data = added_zeros(0, 200)
    fit = short_fit("y ~ bs(x, monotone='increasing')", data, robust=True, draws=50, warmup=50)
    draws = fit.get_prediction(pd.DataFrame({"x": np.linspace(0.05, 0.95, 30)})).draws
    assert np.diff(draws).min() > -1e-9


def test_one_far_row_does_not_lower_the_others_means():
    rng = np.random.default_rng(0)
    data = frame(rng, 300, 1).assign(y=rng.poisson(5, 300))
    data.loc[0, ["x", "y"]] = 7, 30
    fit = short_fit("y ~ x", data.assign(y=data.y * rng.choice([0, 1, 4], 300)), robust=True)
    usual = sm.GLM(fit.model.endog, fit.model.exog, sm.families.Poisson()).fit(cov_type="HC0")
    np.testing.assert_allclose(fit.params, usual.params, atol=0.04)


def test_huge_counts_give_the_same_ratios():
    data = added_zeros(0, 200)
    small, huge = (
        short_fit("y ~ arm", data.assign(y=data.y * times), robust=True, family="poisson")
        for times in (1, 10**9)
    )
    assert huge.params["arm"] == pytest.approx(small.params["arm"], abs=0.005)
    assert huge.bse["arm"] == pytest.approx(small.bse["arm"], rel=0.02)


def test_weights_reach_averages_and_checks_and_their_scale_does_not_matter():
    data = added_zeros(0, 300)
    weights = 1 + 3 * (data.y == 0) + 4 * data.x.round()
    fit, scaled = (short_fit("y ~ arm", data, sampling_weights=weights * c) for c in (1, 1024))
    assert fit.draws.equals(scaled.draws)
    means = (data.y * weights).groupby(data.arm).sum() / weights.groupby(data.arm).sum()
    np.testing.assert_allclose(fit.effects("arm").estimate, means, rtol=0.02)
    found = fit.check()
    assert found.observed["zeros"] == pytest.approx(np.average(data.y == 0, weights=weights))
    assert found.verdict["total"] == "ok"
    by_x = short_fit("y ~ arm * I(x > 0.5)", data, sampling_weights=weights, family="poisson")
    arms = [by_x.predict(data.assign(arm=arm)) for arm in (0, 1)]
    difference = by_x.effects(contrast="difference").set_index("term").estimate["arm"]
    assert difference == pytest.approx(np.average(arms[1] - arms[0], weights=weights), rel=0.01)


def test_the_rows_order_changes_nothing():
    data = added_zeros(0, 60, 4)
    fits = [
        short_fit("y ~ arm", rows, cluster="subject", draws=30, warmup=30)
        for rows in (data, data.sample(frac=1, random_state=0))
    ]
    np.testing.assert_allclose(*(fit.draws for fit in fits), atol=1e-6)  # Sums differ by rounding.


def test_loo_agrees_with_refits():
    rng = np.random.default_rng(0)
    data = frame(rng, 40, 3)
    data["y"] = rng.poisson(8 * rng.lognormal(0, 0.7, 40)[data.subject])
    fit = short_fit("y ~ x + (1|subject)", data, robust=True, family="poisson", random="normal")
    fit = fit.extend(draws=500)
    held_out = fit.kfold(20).elpd
    in_sample = fit.log_predictive().sum()
    assert in_sample - held_out > 25
    assert fit.loo().elpd == pytest.approx(held_out, abs=9)  # Folds lose a twentieth of the rows.


def test_arviz_is_not_trusted_with_the_score():
    with pytest.warns(cm.DataWarning, match="loo"):
        switched_with_bars().to_arviz(predictive=False)


def test_extending_keeps_the_old_draws_on_any_executor():
    fit = switched_with_bars()
    longer = fit.extend(draws=200)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert fit.extend(draws=200, executor=pool).draws.equals(longer.draws)
    assert longer.robust
    assert longer.draws.query("draw < 300").equals(fit.draws)
    assert longer.bse["arm"] == pytest.approx(fit.bse["arm"], rel=0.03)


def test_saving_and_pickling_lose_nothing(tmp_path):
    data = added_zeros(0, 60, 4)
    options = {
        "cluster": [data.subject.to_numpy(), data.index % 17],
        "sampling_weights": 1 + data.x,
    }
    for fit in (switched_with_bars(), short_fit("y ~ arm + s(x)", data, **options, warmup=50)):
        fit.save(tmp_path / "fit")
        for other in (cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
            assert other.robust
            assert str(other.summary()) == str(fit.summary())
            assert other.loo().elpd == fit.loo().elpd


def test_many_fits_and_tables_say_which_are_robust():
    data = responders().assign(plain=np.random.default_rng(0).poisson(3, 1000))
    found = cm.fit_many("~ arm", data, ["y", "plain"], **SHORT | {"draws": 400})
    assert found.query("term == 'arm'").robust.tolist() == [True, False]
    kept = short_fit("plain ~ arm", data, family="poisson")
    table = cm.table([switched(), kept]).tables[0]
    assert table.loc["Inference"].tolist() == ["robust", "posterior"]
