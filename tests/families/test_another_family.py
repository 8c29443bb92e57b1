"""Poisson and negative binomial families go through the results, on draws made by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countmix as cm
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.run.chain import Run

DRAWS = 200
GROUPS = 8
VISITS = 5
GROUP_SD = 0.3
RHO = 0.6
SPREAD = np.linspace(1.5, 2.5, DRAWS)  # theta or phi.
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
DATA["pair"] = DATA.index // 2
DATA["series"] = np.where(DATA.index == SURPRISE, -1, DATA.g)


@pytest.fixture(params=["poisson", "nbinom2", "nbinom1"])
def family(request):
    return request.param


def law(family, rates):
    """scipy's distribution, for rates whose first axis is the draw."""
    if family == "poisson":
        return stats.poisson(rates)
    spread = SPREAD.reshape(-1, *[1] * (rates.ndim - 1))
    size = spread if family == "nbinom2" else rates / spread
    return stats.nbinom(size, size / (size + rates))


def variance_of(family):
    return law(family, RATES).var().mean(axis=0) + RATES.var(axis=0)


def by_hand(family, more_terms="", random="normal", **more_arrays):
    model = cm.CountMix.from_formula(
        f"y ~ x + (1|g) + offset(log(t)) {more_terms}", DATA, random=random, family=family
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
    arrays |= dict.fromkeys(model._design.family.stored(), SPREAD)
    run = Run(draws=DRAWS, warmup=0, chains=1, thin=1, seed=1)
    return cm.CountMixResults(model, Posterior(model._design, run, arrays | more_arrays))


def serial(family):
    return by_hand(family, "+ ar1(visit|g)", rho=np.full(DRAWS, RHO))


def test_predictions_match_direct_sums(family):
    fit = by_hand(family)
    assert np.allclose(fit.predict(), RATES.mean(axis=0))
    assert np.allclose(fit.predict(which="variance"), variance_of(family))
    assert np.allclose(fit.predict(which="latent"), np.log(RATES).mean(axis=0) - np.log(DATA.t))
    pmf = law(family, RATES[..., None]).pmf(np.arange(60)).mean(axis=0)
    prediction = fit.get_prediction()
    assert np.allclose(prediction.pmf([0, 3]), pmf[:, [0, 3]])
    assert np.allclose(prediction.pmf().iloc[:, :10], pmf[:, :10])
    upper = np.argmax(pmf.cumsum(axis=1) >= 0.975, axis=1)
    assert np.array_equal(prediction.summary_frame().obs_ci_upper, upper)


def test_unknown_levels_are_averaged_over(family):
    new = DATA[:2].assign(g=[0, 99])
    expected = [RATES[:, 0].mean(), TYPICAL[:, 1].mean() * np.exp(GROUP_SD**2 / 2)]
    assert np.allclose(by_hand(family).predict(new), expected)


def test_simulated_counts_have_the_predictive_mean(family):
    size = 2000
    simulated = by_hand(family).simulate(size=size, seed=1)
    error = (simulated.mean(axis=1) - RATES.mean(axis=0)) / np.sqrt(variance_of(family) / size)
    assert np.abs(error).max() < 4


def test_checks_and_residuals_use_its_probabilities(family):
    fit = by_hand(family)
    zeros = fit.check().loc["zeros"]
    assert zeros.observed == pytest.approx(np.mean(COUNTS == 0))
    # The median of a share of rows moves in steps of one row.
    assert zeros.expected == pytest.approx(law(family, RATES).pmf(0).mean(), abs=1 / len(DATA))
    uniform = special.ndtr(fit.quantile_residuals().to_numpy())
    above = law(family, RATES).cdf(COUNTS - 1) <= uniform
    below = uniform <= law(family, RATES).cdf(COUNTS)
    assert np.all(above & below, axis=1).any()


def test_loo_matches_plain_importance_sampling(family):
    harmonic_mean = 1 / np.mean(1 / law(family, RATES).pmf(COUNTS), axis=0)
    assert np.allclose(by_hand(family).loo().pointwise, np.log(harmonic_mean), atol=5e-3)


def test_the_summary_is_in_its_words(family):
    fit = serial(family)
    text = str(fit.summary())
    own = {
        "poisson": ["Poisson model", "Serial correlation"],
        "nbinom2": ["mu + mu^2 / theta", "nbinom(theta)", "add to log theta"],
        "nbinom1": ["mu * (1 + phi)", "nbinom(phi)", "add to log phi"],
    }
    for words in (*own[family], "Family:", "Link:", "Gaussian copula", "are log rate ratios"):
        assert words in text
    for words in ("Latent", "Rounding", "residual", "dispersion("):
        assert words not in text
    assert list(fit.model.priors)[-1] == "ar1(rho)"


def test_it_keeps_an_effect_for_each_row(family):
    model = cm.CountMix.from_formula("y ~ x + (1|row)", DATA.assign(row=DATA.index), family=family)
    assert "sd(Intercept|row)" in model.priors


def test_it_is_saved_and_loaded(family, tmp_path):
    serial(family).save(tmp_path / "fit")
    assert np.allclose(cm.load(tmp_path / "fit").predict(), RATES.mean(axis=0))


def test_a_forecast_matches_the_copula(family):
    """One row is alone in its series, so the answer is a bivariate normal's."""
    fit = by_hand(family, "+ ar1(visit|series)", rho=np.full(DRAWS, RHO))
    forecast = fit.forecast(DATA.loc[[SURPRISE]].assign(visit=DATA.visit + 1)).pmf([0]).iloc[0, 0]
    rate = RATES[:, SURPRISE]
    count = COUNTS[SURPRISE]
    low, high, zero = special.ndtri(law(family, rate).cdf([[count - 1], [count], [0]]))
    noise = stats.truncnorm.ppf((np.arange(100)[:, None] + 0.5) / 100, low, high)
    chances = special.ndtr((zero - RHO * noise) / np.sqrt(1 - RHO**2))
    assert forecast == pytest.approx(chances.mean(), abs=4 * chances.std() / np.sqrt(DRAWS))
    assert abs(forecast - law(family, rate).pmf(0).mean()) > 8 * chances.std() / np.sqrt(DRAWS)


def test_onset_matches_the_chance_of_only_zeros(family):
    places = np.array([-1.0, 0.0, 1.0])
    onset = by_hand(family).onset("x", at={"x": places, "t": 1.0}, random="typical")
    zeros = law(family, np.exp(COEFFICIENTS @ [np.ones(3), places])).pmf(0)
    assert onset["any"].item() == pytest.approx(1 - zeros.prod(axis=1).mean())


NODES, NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(30)
NODE_WEIGHTS /= NODE_WEIGHTS.sum()


@pytest.mark.parametrize("make", [by_hand, serial])
def test_new_levels_are_scored_and_bounded_as_by_quadrature(family, make):
    fit = make(family)
    new = DATA[:6].assign(g=[0, 99, 0, 98, 99, 1])
    unknown = new.g.to_numpy() > GROUPS
    rates = np.where(
        unknown[:, None],
        TYPICAL[:, :6, None] * np.exp(GROUP_SD * NODES),
        RATES[:, :6, None],
    )
    pmf = np.array([(law(family, rates).pmf(k) @ NODE_WEIGHTS).mean(axis=0) for k in range(30)]).T
    assert np.allclose(fit.log_predictive(new), np.log(pmf[np.arange(6), new.y]), atol=1e-6)
    prediction = fit.get_prediction(new)
    assert np.allclose(prediction.pmf().iloc[:, :10], pmf[:, :10], atol=1e-7)
    frame = prediction.summary_frame()
    assert np.array_equal(frame.obs_ci_upper, np.argmax(pmf.cumsum(axis=1) >= 0.975, axis=1))
    assert np.allclose(frame["mean"], (rates @ NODE_WEIGHTS).mean(axis=0))


@pytest.mark.parametrize("random", ["fitted", "typical", "population"])
def test_seven_times_the_exposure_gives_seven_times_the_count(family, random):
    wild = COEFFICIENTS + np.where(np.arange(DRAWS) == 0, 6.0, 0.0)[:, None] * [1, 0]
    fit = by_hand(family, coefficients=wild)
    once, seven = (DATA[:3].assign(t=t) for t in (0.001, 0.007))
    assert np.allclose(
        fit.predict(seven, random=random), 7 * fit.predict(once, random=random), rtol=1e-13, atol=0
    )
    assert fit.predict(seven, "latent", random).equals(fit.predict(once, "latent", random))


def test_a_forecast_of_a_new_series_is_the_prediction(family):
    fit = serial(family)
    new = DATA[:2].assign(g=[0, 99], visit=VISITS)
    forecast = fit.forecast(new)
    assert forecast.predicted.iloc[1] == pytest.approx(fit.predict(new).iloc[1], rel=1e-12)
    pmf = forecast.pmf()
    assert np.allclose(pmf @ pmf.columns, forecast.predicted, rtol=1e-6)


def test_simulated_series_have_the_copulas_chance_of_two_zeros(family):
    size = 4000
    simulated = serial(family).simulate(DATA[:2], size=size, seed=2).to_numpy()
    edges = special.ndtri(law(family, RATES[:, :2]).pmf(0))
    chance = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]], seed=0).cdf(edges).mean()
    error = np.sqrt(chance * (1 - chance) / size)
    assert np.mean(np.all(simulated == 0, axis=0)) == pytest.approx(chance, abs=4 * error)
    assert chance - special.ndtr(edges).prod(axis=1).mean() > 8 * error


def test_serial_onset_matches_the_copula(family):
    coefficients = np.column_stack([COEFFICIENTS, np.full(DRAWS, -0.5)])
    fit = by_hand(
        family, "+ visit + ar1(visit|g)", rho=np.full(DRAWS, RHO), coefficients=coefficients
    )
    onset = fit.onset("visit", at={"visit": [0, 1], "x": 0.0, "t": 1.0}, random="typical")
    edges = special.ndtri(law(family, np.exp(COEFFICIENTS[:, :1] + [0, -0.5])).pmf(0))
    chance = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]], seed=0).cdf(edges).mean()
    assert onset["any"].item() == pytest.approx(1 - chance, abs=2e-3)


def test_onset_averages_over_subjects(family):
    onset = by_hand(family).onset("x", at={"x": [0.0, 1.0], "t": 1.0})
    rates = np.exp((COEFFICIENTS @ [[1, 1], [0, 1]])[..., None] + GROUP_SD * NODES)
    zeros = law(family, rates).pmf(0).prod(axis=1) @ NODE_WEIGHTS
    assert onset["any"].item() == pytest.approx(1 - zeros.mean(), abs=2e-3)


def test_without_correlation_serial_scores_and_residuals_are_the_plain_ones(family):
    fit = by_hand(family, "+ ar1(visit|g)", rho=np.zeros(DRAWS))
    assert np.allclose(fit.loo().pointwise, by_hand(family).loo().pointwise, atol=1e-6)
    uniform = special.ndtr(fit.quantile_residuals().to_numpy())
    above = law(family, RATES).cdf(COUNTS - 1) <= uniform
    below = uniform <= law(family, RATES).cdf(COUNTS)
    assert np.all(above & below, axis=1).any()


def test_serial_loo_matches_the_copula_for_a_pair_of_rows(family):
    """The parameters hardly vary, so a row's score is its probability given the other's count."""
    fit = by_hand(family, "+ ar1(visit|pair)", rho=np.full(DRAWS, RHO))
    low, high = (
        special.ndtri(law(family, RATES[:, :2]).cdf(COUNTS[:2] - k).mean(axis=0)) for k in (1, 0)
    )
    joint = stats.multivariate_normal(cov=[[1, RHO], [RHO, 1]], seed=0)
    both = joint.cdf(high, lower_limit=np.maximum(low, -9))
    alone = special.ndtr(high) - special.ndtr(low)
    # The imputed noise varies a row's likelihood by about a third, over 200 draws.
    assert np.allclose(fit.loo().pointwise[:2], np.log(both / alone[::-1]), atol=0.1)


def test_a_new_level_is_averaged_over_clusters(family):
    atoms = np.array([-0.5, 0.4, 1.5])
    weights = np.array([0.6, 0.3, 0.1])
    clusters = {
        "atoms/0": np.tile(atoms[:, None], (DRAWS, 1, 1)),
        "weights/0": np.tile(weights, (DRAWS, 1)),
    }
    fit = by_hand(family, random="dp", **clusters)
    new = DATA[:2].assign(g=[0, 99])
    rates = TYPICAL[:, 1, None, None] * np.exp(atoms[:, None] + GROUP_SD * NODES)
    mean = (rates @ NODE_WEIGHTS @ weights).mean()
    square = (law(family, rates).moment(2) @ NODE_WEIGHTS @ weights).mean()
    chance = (law(family, rates).pmf(COUNTS[1]) @ NODE_WEIGHTS @ weights).mean()
    assert np.allclose(fit.predict(new), [RATES[:, 0].mean(), mean])
    assert np.allclose(fit.predict(new, "variance"), [variance_of(family)[0], square - mean**2])
    # Each of about 2,000 nodes that count picks a cluster.
    assert fit.log_predictive(new).iloc[1] == pytest.approx(np.log(chance), abs=0.03)
