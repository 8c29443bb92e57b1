"""A family that the package has never seen goes through its results, on draws made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countmix as cm
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.run.chain import Run
from tests.families.poisson import Poisson

DRAWS = 200
GROUPS = 8
VISITS = 5
GROUP_SD = 0.3
RHO = 0.6
rng = np.random.default_rng(5)
EFFECTS = rng.normal(0, GROUP_SD, GROUPS)
COEFFICIENTS = rng.normal([0.3, 0.4], 0.03, (DRAWS, 2))
DATA = pd.DataFrame(
    {
        "x": rng.uniform(-1, 1, GROUPS * VISITS),
        "t": rng.uniform(0.5, 2, GROUPS * VISITS),
        "g": np.repeat(np.arange(GROUPS), VISITS),
        "visit": np.tile(np.arange(VISITS), GROUPS),
    }
)
TYPICAL = DATA.t.to_numpy() * np.exp(COEFFICIENTS @ [np.ones(len(DATA)), DATA.x])
RATES = TYPICAL * np.exp(EFFECTS[DATA.g])
COUNTS = rng.poisson(RATES.mean(axis=0))
DATA["y"] = COUNTS
SURPRISE = np.argmax(COUNTS - RATES.mean(axis=0))  # The row that says most about its noise.
DATA["series"] = np.where(DATA.index == SURPRISE, -1, DATA.g)


@pytest.fixture(autouse=True)
def poisson_family(monkeypatch):
    monkeypatch.setattr("countmix.design.design.choose_family", lambda *_, **__: Poisson())


def by_hand(more_terms="", **more_arrays):
    model = cm.CountMix.from_formula(
        f"y ~ x + (1|g) + offset(log(t)) {more_terms}", DATA, random="normal"
    )
    arrays = {
        "kept": np.arange(DRAWS),
        "failures": np.zeros(1),
        "abandoned": np.zeros(1),
        "coefficients": COEFFICIENTS,
        "dispersion": np.zeros((DRAWS, 0)),
        "effects/0": np.tile(EFFECTS[:, None], (DRAWS, 1, 1)),
        "labels/0": np.zeros((DRAWS, GROUPS), int),
        "atoms/0": np.zeros((DRAWS, 1, 1)),
        "weights/0": np.ones((DRAWS, 1)),
        "spread/0": np.full((DRAWS, 1, 1), GROUP_SD),
        "mean/0": np.zeros((DRAWS, 1)),
        "clusters/0": np.ones(DRAWS, int),
        "tail/0": np.zeros(DRAWS),
    }
    run = Run(draws=DRAWS, warmup=0, chains=1, thin=1, seed=1)
    return cm.CountMixResults(model, Posterior(model._design, run, arrays | more_arrays))


def serial():
    return by_hand("+ ar1(visit|g)", rho=np.full(DRAWS, RHO))


def test_predictions_match_direct_sums():
    fit = by_hand()
    assert np.allclose(fit.predict(), RATES.mean(axis=0))
    assert np.allclose(fit.predict(which="variance"), RATES.mean(axis=0) + RATES.var(axis=0))
    assert np.allclose(fit.predict(which="latent"), np.log(RATES).mean(axis=0) - np.log(DATA.t))
    pmf = stats.poisson.pmf(np.arange(40), RATES[..., None]).mean(axis=0)
    prediction = fit.get_prediction()
    assert np.allclose(prediction.pmf([0, 3]), pmf[:, [0, 3]])
    assert np.allclose(prediction.pmf().iloc[:, :10], pmf[:, :10])
    upper = np.argmax(pmf.cumsum(axis=1) >= 0.975, axis=1)
    assert np.array_equal(prediction.summary_frame().obs_ci_upper, upper)


def test_unknown_levels_are_averaged_over():
    new = DATA[:2].assign(g=[0, 99])
    expected = [RATES[:, 0].mean(), TYPICAL[:, 1].mean() * np.exp(GROUP_SD**2 / 2)]
    assert np.allclose(by_hand().predict(new), expected)


def test_simulated_counts_have_the_predictive_mean():
    size = 2000
    simulated = by_hand().simulate(size=size, seed=1)
    error = (simulated.mean(axis=1) - RATES.mean(axis=0)) / np.sqrt(RATES.mean(axis=0) / size)
    assert np.abs(error).max() < 4


def test_checks_and_residuals_use_its_probabilities():
    fit = by_hand()
    zeros = fit.check().loc["zeros"]
    assert zeros.observed == pytest.approx(np.mean(COUNTS == 0))
    # The median of a share of rows moves in steps of one row.
    assert zeros.expected == pytest.approx(np.exp(-RATES).mean(), abs=1 / len(DATA))
    uniform = special.ndtr(fit.quantile_residuals().to_numpy())
    above = stats.poisson.cdf(COUNTS - 1, RATES) <= uniform
    below = uniform <= stats.poisson.cdf(COUNTS, RATES)
    assert np.all(above & below, axis=1).any()


def test_loo_matches_plain_importance_sampling():
    harmonic_mean = 1 / np.mean(1 / stats.poisson.pmf(COUNTS, RATES), axis=0)
    assert np.allclose(by_hand().loo().pointwise, np.log(harmonic_mean), atol=5e-3)


def test_the_summary_is_in_its_words():
    fit = serial()
    text = str(fit.summary())
    for words in ("Poisson model", "Copula:", "These are log rate ratios.", "Serial correlation"):
        assert words in text
    for words in ("Latent", "Rounding", "residual", "dispersion("):
        assert words not in text
    assert list(fit.model.priors)[-1] == "ar1(rho)"


def test_it_keeps_an_effect_for_each_row():
    model = cm.CountMix.from_formula("y ~ x + (1|row)", DATA.assign(row=DATA.index))
    assert "sd(Intercept|row)" in model.priors


def test_it_is_saved_and_loaded(tmp_path):
    serial().save(tmp_path / "fit")
    assert np.allclose(cm.load(tmp_path / "fit").predict(), RATES.mean(axis=0))


def test_a_forecast_matches_the_copula():
    """One row is alone in its series, so the answer is a bivariate normal's."""
    fit = by_hand("+ ar1(visit|series)", rho=np.full(DRAWS, RHO))
    forecast = fit.forecast(DATA.loc[[SURPRISE]].assign(visit=DATA.visit + 1)).pmf([0]).iloc[0, 0]
    rate = RATES[:, SURPRISE]
    count = COUNTS[SURPRISE]
    low, high, zero = special.ndtri(stats.poisson.cdf([[count - 1], [count], [0]], rate))
    noise = stats.truncnorm.ppf((np.arange(100)[:, None] + 0.5) / 100, low, high)
    chances = special.ndtr((zero - RHO * noise) / np.sqrt(1 - RHO**2))
    assert forecast == pytest.approx(chances.mean(), abs=4 * chances.std() / np.sqrt(DRAWS))
    assert abs(forecast - np.exp(-rate).mean()) > 8 * chances.std() / np.sqrt(DRAWS)


def test_onset_matches_the_chance_of_only_zeros():
    places = np.array([-1.0, 0.0, 1.0])
    onset = by_hand().onset("x", at={"x": places, "t": 1.0}, random="typical")
    total = np.exp(COEFFICIENTS @ [np.ones(3), places]).sum(axis=1)
    assert onset["any"].item() == pytest.approx(1 - np.exp(-total).mean())
