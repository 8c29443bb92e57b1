import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import countmix as cm
from countmix.posterior.checks import scores
from countmix.sampler.run import record
from tests.conftest import classic, short_fit


def series(rho, subjects=30, length=20, mean=4.0):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(length, subjects))
    for t in range(1, length):
        noise[t] = rho * noise[t - 1] + np.sqrt(1 - rho**2) * noise[t]
    t, g = np.divmod(np.arange(noise.size), subjects)
    return pd.DataFrame(
        {"t": t, "g": g, "y": np.ceil(mean + rng.normal(size=subjects) + 2 * noise).ravel().clip(0)}
    )


def test_the_right_model_passes_and_has_white_residuals(link):
    data = series(0.7)
    fit = short_fit("y ~ (1|g) + ar1(t|g)", data, link=link, transform="identity")
    names = ["zeros", "dispersion", "largest", "autocorrelation", "total"]
    assert list(fit.check().verdict.items()) == [(name, "ok") for name in names]
    residuals = fit.quantile_residuals()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert abs(residuals.corr(residuals.groupby(data.g).shift())) < 3 / np.sqrt(len(data))


def test_missing_autocorrelation_is_flagged(link):
    assert (
        "ar1"
        in short_fit("y ~ (1|g)", series(0.7), link=link, transform="identity")
        .check()
        .verdict["autocorrelation"]
    )


def test_extra_zeros_and_an_outlier_are_flagged(link):
    data = series(0, mean=12)
    data.loc[::6, "y"], data.loc[1, "y"] = 0, 60
    fit = short_fit("y ~ 1", data, link=link, transform="identity")
    assert fit.check().verdict[["zeros", "largest"]].tolist() == [
        "more zeros than the model expects",
        "larger than the model expects",
    ]
    assert stats.kstest(fit.quantile_residuals(), "norm").pvalue < 1e-6


@pytest.mark.parametrize("formula", ["y ~ t + (1|g)", "y ~ t + ar1(t|g)"])
def test_loo_matches_refits(formula, link):
    data = series(0.6, subjects=4, length=8)
    model = {"link": link, "transform": "identity"}
    priors = cm.CountMix.from_formula(formula, data, **model).priors
    fit = short_fit(formula, data, priors=priors, draws=1500, chains=1, **model)
    loo, refits = fit.loo().pointwise, fit.kfold(len(data), progress=False).pointwise
    assert np.abs(loo - refits).mean() < 0.04
    assert loo.sum() == pytest.approx(refits.sum(), abs=0.7)
    gain = loo.sum() - fit.log_predictive().sum()
    # A row that is left out still has its neighbours in the series, which log_predictive ignores.
    assert gain > 1 if "ar1" in formula else gain < -1


def test_an_influential_row_gets_a_pareto_warning():
    data = {"x": [*range(20), 300], "y": [4, 5] * 10 + [60]}
    fit = short_fit("y ~ x", data, transform="identity", draws=500)
    with pytest.warns(cm.ConvergenceWarning, match=r"Pareto k is above 0.67 .*\b20\)"):
        assert fit.loo().pareto_k.idxmax() == 20


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_the_pareto_threshold_follows_the_draws_in_use(epilepsy, monkeypatch):
    import arviz

    monkeypatch.setattr(record, "_MOST_LEVEL_VALUES", 59 * 100)  # Keeps 100 of the 400 draws.
    fit = short_fit("seizures ~ period + (1|subject)", epilepsy, draws=200)
    assert arviz.loo(fit.to_arviz(), pointwise=True).good_k == 0.5
    with pytest.warns(cm.ConvergenceWarning, match="above 0.5 for") as caught:
        shapes = fit.loo().pareto_k
    assert (shapes > 0.5).sum() > (shapes > 0.7).sum()
    assert f"for {(shapes > 0.5).sum()} of" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
@pytest.mark.parametrize("name", ["epilepsy", "ovary"])
def test_loo_allows_for_correlated_draws_as_arviz_does(name):
    import arviz

    fit = classic(name)
    exported = fit.to_arviz(predictive=False)
    (logs,) = (values.to_numpy() for values in exported.log_likelihood.data_vars.values())
    logs = logs.reshape(-1, fit.nobs).T
    sizes = arviz.ess(exported, method="mean").data_vars.values()
    efficiency = np.hstack([size.to_numpy().ravel() for size in sizes]).mean() / logs.shape[1]
    weights, shapes = array_stats.psislw(logs.copy(), r_eff=efficiency)
    score = fit.loo()
    assert score.pareto_k.to_numpy() == pytest.approx(shapes, abs=1e-6)
    assert score.pointwise.to_numpy() == pytest.approx(special.logsumexp(weights + logs, axis=1))
    assert np.abs(shapes - array_stats.psislw(logs.copy())[1]).max() > 0.05  # So it matters here.


def test_some_parameters_stand_for_many_in_the_efficiency(monkeypatch):
    posterior = classic("epilepsy")._posterior
    of_all = scores._relative_efficiency(posterior, 1000)
    monkeypatch.setattr(scores, "_MOST_FOR_EFFICIENCY", 35)
    # Parameters' efficiencies have an sd of about 0.3, so the mean of half has an error of 0.04.
    assert 0 < abs(scores._relative_efficiency(posterior, 1000) - of_all) < 0.15


def test_compare_ranks_and_refuses_other_data():
    data = series(0.7, subjects=10)
    fits = {
        name: short_fit(f"y ~ {name}", data, transform="identity")
        for name in ("(1|g)", "(1|g) + ar1(t|g)")
    }
    table, by_row = cm.compare(fits), [fit.loo().pointwise for fit in fits.values()]
    assert table.index[0] == "(1|g) + ar1(t|g)"
    assert table.se_diff.iloc[1] == pytest.approx(
        np.sqrt(len(data) * (by_row[0] - by_row[1]).var())
    )
    with pytest.raises(cm.DataError, match="different data"):
        cm.compare(fits | {"other": short_fit("y ~ 1", data.assign(y=data.y[::-1].to_numpy()))})


def test_holding_out_whole_subjects_is_harder():
    fit = short_fit("y ~ (1|g)", series(0.9, length=6), transform="identity")
    assert fit.kfold(3, by="g").elpd < fit.kfold(3).elpd - 20


@pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::RuntimeWarning", "ignore::UserWarning"
)
@pytest.mark.parametrize(
    ("name", "response", "factor"),
    [("ovary", "follicles", "mare"), ("epilepsy", "seizures", "subject")],
)
def test_arviz_reads_the_export(name, response, factor):
    import arviz

    fit = classic(name)
    exported = fit.to_arviz()
    assert exported.posterior[f"Intercept|{factor}"].dims == ("chain", "draw", factor)
    assert exported.posterior_predictive[response].shape == (2, 500, fit.nobs)
    assert float(arviz.summary(exported, var_names=["Intercept"])["mean"].iloc[0]) == pytest.approx(
        fit.params.Intercept, abs=0.06
    )
    theirs = arviz.loo(exported)
    assert (theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo) == pytest.approx(
        fit.loo().elpd, abs=1
    )
