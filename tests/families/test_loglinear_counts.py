"""Predictive distributions under a log link, against scipy and direct quadrature."""

import math

import numpy as np
import pytest
from scipy import special, stats

from countmix.families.distribution import NormalMixture
from countmix.families.nbinom1 import NegativeBinomial1
from countmix.families.nbinom2 import NegativeBinomial2
from countmix.families.poisson import Poisson
from tests.families.test_gamma_poisson_kernels import every_kind, family_of, scipy_law

SPREAD = 2.5
MEANS = np.array([0.002, 0.7, 4, 35, 400]) * np.array([[0.8], [1], [1.3]])  # By (draw, row).
COUNTS = np.arange(12_000.0)[:, None, None]


def distribution_of(kind, means, upper=math.inf, spread=SPREAD):
    spreads = np.full(len(means), spread)
    parameters = {"theta": spreads, "phi": spreads}
    return family_of(kind, upper).distribution(
        np.log(means), np.ones(1), np.zeros((1, 0)), parameters
    )


def mixture(means, sds, weights):
    arrays = (np.array(means, float), np.square(sds), np.array(weights, float))
    return NormalMixture(*(values.reshape(1, 1, -1) for values in arrays))


def normal(sd):
    return mixture([0], [float(sd)], [1])


@every_kind
@pytest.mark.parametrize("upper", [math.inf, 6, 420])
@pytest.mark.parametrize("noise", [None, (1.3, 0.6), (-0.4, 0.9)])
def test_known_means_match_sums_over_counts(kind, upper, noise):
    distribution = distribution_of(kind, MEANS, upper)
    law = scipy_law(kind, MEANS, SPREAD)
    above = np.where(upper <= COUNTS, 0, law.sf(COUNTS))
    if noise:
        centre, sd = noise
        distribution = distribution.given_noise(np.full((3, 5), centre), np.full((3, 5), sd**2))
        above = special.ndtr((centre + special.ndtri(above)) / sd)
    pmf = -np.diff(above, axis=0, prepend=1)
    mean = np.sum(COUNTS * pmf, axis=0)
    variance = np.sum((COUNTS - mean) ** 2 * pmf, axis=0)
    assert distribution.mean() == pytest.approx(mean, rel=1e-5)
    assert distribution.variance() == pytest.approx(variance, rel=2e-4, abs=1e-9)

    counts = np.minimum([1, 0, 7, 30, 420], upper).astype(int)
    own = (counts, np.arange(3)[:, None], np.arange(5))
    assert np.exp(distribution.log_pmf(counts)) == pytest.approx(pmf[own], rel=1e-6, abs=1e-14)
    assert distribution.cdf(counts) == pytest.approx(1 - above[own], abs=1e-9)
    assert np.all(distribution.cdf(np.array([-1])) == 0)
    listed = np.concatenate([pmf[:450], above[[449]]]).mean(axis=1).T
    assert distribution.pmf(450) == pytest.approx(listed, abs=1e-9)
    for probability in (0.025, 0.5, 1 - 1e-6):
        by_draw = np.sum(1 - above < probability, axis=0)
        pooled = np.sum(1 - above.mean(axis=1) < probability, axis=0)
        assert np.array_equal(distribution.quantile(probability, by_draw=True), by_draw)
        assert np.array_equal(distribution.quantile(probability), pooled)


@every_kind
@pytest.mark.parametrize("spread", [0.01, 3, 1e8])
def test_a_simulated_count_has_the_bin_that_holds_its_noise(kind, spread):
    rng = np.random.default_rng(0)
    means = 10 ** rng.uniform(-6, 11, (1, 500))
    noise = rng.normal(0, 2.5, means.shape)
    distribution = distribution_of(kind, means, 1e15, spread)
    counts = distribution.simulate(noise, rng)[0]
    low, high = distribution.noise_bin(counts)
    assert np.all((low - 1e-9 <= noise) & (noise <= high + 1e-9))
    assert distribution.noise_edge(counts - 1) == pytest.approx(low, abs=1e-7)


@every_kind
def test_quantiles_and_moments_of_huge_counts(kind):
    means = 1e12 * np.exp(np.random.default_rng(0).normal(0, 1e-6, (300, 1)))
    law = scipy_law(kind, means, SPREAD)
    distribution = distribution_of(kind, means)
    for probability in (0.025, 0.975):
        assert law.cdf(distribution.quantile(probability)).mean() == pytest.approx(
            probability, abs=1e-6
        )
    # Noise that is all but standard takes the route for conditioned noise.
    mean, variance = distribution.given_noise(np.full((1, 1), 1e-12), np.ones((1, 1))).moments()
    assert np.all(np.abs(mean - law.mean()) < 1e-4 * law.std())
    assert variance == pytest.approx(law.var(), rel=1e-3)


def on_a_grid(effects):
    """The sum of the effects, as values 0.004 apart and their probabilities."""
    values = np.arange(-3000, 3001) / 250
    total = None
    for effect in effects:
        density = stats.norm.pdf(values[:, None], effect.mean[0], np.sqrt(effect.variance[0]))
        chances = density @ effect.weight[0, 0] / 250
        chances[chances < 1e-100] = 0  # Subnormal products are slow.
        total = chances if total is None else np.convolve(total, chances, "same")
    return values, total


def with_effects(distribution, effects):
    for effect in effects:
        distribution = distribution.add_effect(effect)
    return distribution


CLUSTERS = mixture([-0.8, 0.5, 1.6], [0.15, 0.15, 0.3], [0.5, 0.45, 0.05])
MANY = mixture(np.sin(np.arange(20)), np.full(20, 0.2), special.softmax(-0.4 * np.arange(20)))
EFFECTS = {"normal": [normal(1)], "clusters": [CLUSTERS], "several": [MANY, normal(0.3), MANY]}
every_effect = pytest.mark.parametrize("effects", EFFECTS.values(), ids=EFFECTS)


@every_effect
@pytest.mark.parametrize(("kind", "mean"), [(Poisson, 1000), (Poisson, 2), (NegativeBinomial2, 50)])
def test_probabilities_over_unknown_effects_match_quadrature(kind, mean, effects):
    values, chances = on_a_grid(effects)
    law = scipy_law(kind, mean * np.exp(values), SPREAD)
    distribution = with_effects(distribution_of(kind, np.full((1000, 1), mean)), effects)
    # One normal leaves almost no error. Otherwise each node picks components, 48,000 times in all.
    tolerance = 1e-4 if effects is EFFECTS["normal"] else 0.05
    for count in (mean // 4, mean, 6 * mean):
        found = special.logsumexp(distribution.log_pmf(np.array([count]))) - math.log(1000)
        assert found == pytest.approx(math.log(law.pmf(count) @ chances), abs=tolerance)
    for probability in (0.025, 0.5, 0.975):
        count = distribution.quantile(probability).item()
        slack = 4 * math.sqrt(probability * (1 - probability) / 10_000)  # About 10 nodes count.
        assert law.cdf(count - 1) @ chances - slack < probability < law.cdf(count) @ chances + slack
    listed = distribution.pmf(2 * mean)[0]
    assert listed.sum() == pytest.approx(1)
    assert listed[:mean].sum() == pytest.approx(law.cdf(mean - 1) @ chances, abs=0.01)


@pytest.mark.parametrize(
    ("kind", "sd", "count"),
    [(Poisson, 1, 0), (Poisson, 1, 3e6), (Poisson, 0.01, 1400), (NegativeBinomial2, 0.1, 20_000)],
)
def test_a_count_far_in_the_tail_has_its_log_score(kind, sd, count):
    z = np.linspace(-15, 15, 300_001)
    logs = scipy_law(kind, 1000 * np.exp(sd * z), SPREAD).logpmf(count) + stats.norm.logpdf(z)
    distribution = distribution_of(kind, np.full((100, 1), 1000)).add_effect(normal(sd))
    found = special.logsumexp(distribution.log_pmf(np.array([count]))) - math.log(100)
    assert found == pytest.approx(special.logsumexp(logs) + math.log(1e-4), abs=1e-3)


@every_effect
@every_kind
@pytest.mark.parametrize("closed_form", [True, False])
def test_moments_over_unknown_effects_match_quadrature(kind, effects, closed_form, monkeypatch):
    if not closed_form:
        monkeypatch.setattr(kind, "variance_function", lambda *_: None)
    values, chances = on_a_grid(effects)
    law = scipy_law(kind, 3 * np.exp(values), SPREAD)
    mean = law.mean() @ chances
    variance = (law.var() + (law.mean() - mean) ** 2) @ chances
    distribution = with_effects(distribution_of(kind, np.full((2, 1), 3)), effects)
    assert distribution.mean() == pytest.approx(mean, rel=1e-9)
    assert distribution.variance() == pytest.approx(variance, rel=1e-9 if closed_form else 3e-3)
    assert distribution.linear_predictor() == pytest.approx(math.log(3) + values @ chances)


@every_effect
def test_results_by_draw_do_not_jitter(effects):
    """The count is sharp, so a rule that shifted would give each draw another answer."""
    values, chances = on_a_grid(effects)
    rates = 1000 * np.exp(values)
    means = np.full((5, 1), 1000)
    capped = with_effects(distribution_of(Poisson, means, upper=1500), effects)
    mean = (rates * stats.poisson.cdf(1498, rates) + 1500 * stats.poisson.sf(1499, rates)) @ chances
    assert capped.mean() == pytest.approx(mean, rel=2e-3)
    medians = with_effects(distribution_of(Poisson, means), effects).quantile(0.5, by_draw=True)
    assert stats.poisson.cdf(medians, rates) @ chances == pytest.approx(0.5, abs=0.01)


def test_atoms_without_spread_are_not_blurred():
    atoms = mixture([-0.5, 0.4], [0.0, 0.0], [0.3, 0.7])
    rates = 1e4 * np.exp([-0.5, 0.4])
    count = np.round(rates[:1])
    distribution = distribution_of(Poisson, np.full((1000, 1), 1e4), 12_000).add_effect(atoms)
    found = np.exp(distribution.log_pmf(count)).mean()
    assert found == pytest.approx(0.3 * stats.poisson.pmf(count[0], rates[0]), rel=0.02)
    assert distribution.mean() == pytest.approx(0.3 * rates[0] + 0.7 * 12_000)


def test_only_what_needs_nodes_pays_for_them(monkeypatch):
    shapes = []
    given_means = NegativeBinomial1.given_means

    def watched(self, log_mean, *others):
        shapes.append(log_mean.shape)
        return given_means(self, log_mean, *others)

    known = distribution_of(NegativeBinomial1, MEANS)
    counts = np.array([0, 1, 2, 30, 400])
    expected = known.log_pmf(counts)
    monkeypatch.setattr(NegativeBinomial1, "given_means", watched)
    unknown = np.arange(5) == 1
    distribution = known.add_effect(normal(1)._replace(variance=1.0 * unknown[None, :, None]))
    assert distribution.mean() == pytest.approx(MEANS * np.exp(unknown / 2))
    assert distribution.linear_predictor() == pytest.approx(np.log(MEANS))
    assert shapes == []
    assert np.array_equal(distribution.log_pmf(counts)[:, ~unknown], expected[:, ~unknown])
    assert {rows for _, rows, nodes in shapes if nodes > 1} == {1}


def test_many_rows_are_taken_a_few_at_a_time(monkeypatch):
    sds = np.linspace(0.1, 1, 5)[None, :, None]
    distribution = distribution_of(Poisson, MEANS).add_effect(CLUSTERS._replace(variance=sds**2))
    together = distribution.pmf(20)
    monkeypatch.setattr("countmix.families.loglinear_counts._CHUNK", 1)
    assert np.array_equal(distribution.pmf(20), together)


@pytest.mark.parametrize("kind", [NegativeBinomial2, NegativeBinomial1])
def test_dispersion_terms_add_to_the_log_of_the_parameter(kind):
    column = np.linspace(-1, 1, 5)
    spreads = np.full(3, SPREAD)
    draws = {"theta": spreads, "phi": spreads, "dispersion": np.full((3, 1), 0.7)}
    distribution = family_of(kind).distribution(np.log(MEANS), np.ones(5), column[:, None], draws)
    law = scipy_law(kind, MEANS, SPREAD * np.exp(0.7 * column))
    assert distribution.variance() == pytest.approx(law.var())
    assert distribution.log_pmf(np.full(5, 3)) == pytest.approx(law.logpmf(3))
