"""A model with `freq_weights=` is that of the expanded data."""

from dataclasses import astuple

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.design.assemble import assemble
from countmix.posterior.checks import scores
from countmix.posterior.draws.posterior import Posterior
from tests.by_hand import approximate_fit, simulated_counts

TABLE = simulated_counts(60).assign(n=lambda data: np.where(data.x > 12.5, 7, data.index % 3))
EXPANDED = TABLE.loc[TABLE.index.repeat(TABLE.n)]


def model_of(formula="y ~ x", data=TABLE, freq_weights="n", **options):
    return cm.CountMix.from_formula(formula, data, freq_weights=freq_weights, **options)


@pytest.fixture(scope="module")
def fits():
    """The same draws for both."""
    formula = "y ~ x * f + h + offset(log(t))"
    whole = approximate_fit(formula, EXPANDED)
    model = model_of(formula, family="poisson")
    posterior = Posterior(model._design, whole._posterior.run, whole._posterior.arrays)
    return whole, cm.CountMixResults(model, posterior)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x * f + (x|h)", {"exposure": "t", "dispersion": "~ t"}),
        ("y ~ scale(x) + ns(t, 3) + I(x > median(x))", {"family": "nbinom2"}),
        ("y ~ poly(x, 2) + bs(t):x", {"family": "nbinom1", "zero_inflation": "scale(t) + f"}),
        ("y ~ bs(t, by=(x > mean(x)))", {"family": "poisson"}),
    ],
)
@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
def test_priors_and_columns_are_those_of_the_expanded_data(formula, options):
    counted = model_of(formula, **options)
    whole = model_of(formula, EXPANDED, None, **options)
    assert list(counted.priors) == list(whole.priors)
    for name, prior in whole.priors.items():
        if name != "alpha(h)":
            assert np.allclose(astuple(counted.priors[name]), astuple(prior)), name
    first, second = assemble(counted._design), assemble(whole._design)
    times = first.residual.frequency.astype(int)
    assert len(times) == np.count_nonzero(TABLE.n)
    assert np.allclose(first.fixed_precision, second.fixed_precision)
    for own, other in zip(first.blocks, second.blocks, strict=True):
        assert np.allclose(own.penalty, other.penalty)
    rows = np.repeat(first.cells[first.cell].toarray(), times, axis=0)
    assert np.allclose(rows, second.cells[second.cell].toarray())
    assert np.allclose(np.repeat(first.residual.dispersion, times, 0), second.residual.dispersion)


def test_effects_are_those_of_the_expanded_data(fits):
    whole, counted = fits
    assert counted.nobs == whole.nobs
    for arguments in [(), (None, "h"), ("f",), ("h", "x")]:
        pd.testing.assert_frame_equal(counted.effects(*arguments), whole.effects(*arguments))


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_checks_and_scores_are_those_of_the_expanded_data(fits):
    whole, counted = fits
    pd.testing.assert_frame_equal(counted.check(), whole.check())
    pd.testing.assert_series_equal(counted.quantile_residuals(), whole.quantile_residuals())
    assert counted.loo().elpd == pytest.approx(whole.loo().elpd)
    assert counted.loo().se == pytest.approx(whole.loo().se)
    assert counted.to_arviz(predictive=False).log_likelihood["y"].shape[-1] == whole.nobs
    assert cm.table([counted]).tables[0].loc["Observations"].item() == str(whole.nobs)


def test_it_is_saved(fits, tmp_path):
    whole, counted = fits
    counted.save(tmp_path / "fit")
    assert cm.load(tmp_path / "fit").nobs == whole.nobs


def test_folds_share_out_each_rows_observations(fits):
    design = fits[1]._design
    folds = np.array(scores._folds(design, 4, None, seed=0))
    assert np.array_equal(folds.sum(axis=0), TABLE.n[TABLE.n > 0])
    assert np.ptp(folds.sum(axis=1)) <= 1
    assert np.count_nonzero(folds, axis=0).max() > 1


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_kfold_agrees_with_loo():
    with pytest.warns(cm.DataWarning, match="overdispersion"):
        fit = model_of("y ~ f", family="poisson").fit(draws=200, warmup=100, chains=1, seed=1)
    # Three coefficients cost about 3 in either score, and folds add noise of about 1.
    assert fit.kfold(4, cores=1).elpd == pytest.approx(fit.loo().elpd, abs=5)


def test_a_dot_leaves_out_the_weights():
    data = TABLE[["y", "x", "n"]]
    assert model_of("y ~ .", data).exog_names == ["Intercept", "x"]
    assert model_of("y ~ .", data[["y", "x"]], data.n.to_numpy()).exog_names == ["Intercept", "x"]


def test_large_frequencies_need_no_expansion(monkeypatch):
    monkeypatch.setattr("countmix.limits.EXPANDED_ROWS", 100)
    design = model_of("y ~ log(x) + C(f)")._design
    assert design.rows.observations == len(EXPANDED)
    with pytest.raises(cm.DataError, match=r"check\(\) needs each observation"):
        design.expanded("check()")
    with pytest.raises(cm.DataError, match=r"scale\(x\) learns from the data"):
        model_of("y ~ scale(x)")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"freq_weights": "t"}, "must be whole numbers"),
        ({"freq_weights": -TABLE.n}, "at least 0"),
        ({"freq_weights": 0 * TABLE.n}, "more than 0"),
        ({"freq_weights": "m"}, "not a column"),
        ({"link": "latent"}, "freq_weights= needs link='log'"),
        ({"formula": "y ~ ar1(x)"}, "freq_weights= cannot be combined with ar1"),
        ({"formula": "y ~ np.cumsum(x)"}, "cannot follow freq_weights"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(ValueError, match=words):
        model_of(**options)
