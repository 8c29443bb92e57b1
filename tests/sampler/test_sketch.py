"""The shape's sketch: its chain against quadrature, its fit, and the modes that it must join."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import hermite_e
from scipy import special, stats

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Call, Program, run
from countmix.rounding.mixtures import hermite_projections, summarise_noise
from countmix.sampler.loglink import sketch_fit
from countmix.sampler.loglink.probes import scatter
from countmix.sampler.loglink.sketch_fit import refit
from countmix.sampler.loglink.sketched_chain import advance, prepare_chain, set_point
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.trials import blank_notebook
from countmix.sampler.run.record import keeping

CURVATURE = np.diag([60.0, 16.0, 8.0, 20.0, 20.0, 20.0])
CURVATURE[0, 1] = CURVATURE[1, 0] = -25.0
BEST = np.array([0.5, -0.3, 0.25, 0.0, 0.0, 0.0])
SIZE = len(BEST)


def summaries(power, root, shift):
    """By interpolating the standardised mixture's whole log density at the eight Gauss nodes."""
    weight = root[..., None] ** 3 / 2
    shift = shift[..., None]
    nodes, _ = hermite_e.hermegauss(8)
    sd = np.sqrt(1 - weight + weight * 1.5**2 + weight * (1 - weight) * shift**2)
    x = weight * shift + sd * nodes
    density = (1 - weight) * stats.norm.pdf(x) + weight * stats.norm.pdf(x, shift, 1.5)
    series = np.log(density) @ np.linalg.inv(hermite_e.hermevander(nodes, 7)).T
    sizes = np.sqrt(6 * special.factorial(np.arange(3, 8)))
    return np.concatenate([power[..., None], series[..., 3:] * sizes], axis=-1)


def height(z):
    quadratic = -0.5 * np.einsum("...a,ab,...b", z - BEST, CURVATURE, z - BEST)
    return quadratic + 2 * z[..., 0] * z[..., 1] ** 2


def blank_state():
    counts = {"y": np.arange(600) % 4, "x": np.arange(600) / 600}
    design = cm.CountMix.from_formula("y ~ x", counts)._design
    return LogLinkState(assemble(design), np.random.SeedSequence(0), 1)


def known_chain(state):
    """Its sketch is `height`, less that at the origin."""
    chain = prepare_chain(state.parameters)
    first, second = np.triu_indices(SIZE)
    products = -CURVATURE[first, second] / (1 + (first == second))
    chain.sketch.likelihood[:] = [*CURVATURE @ BEST, *products, 0, 0, 0, 2, 0, 0]
    chain.sketch.usual[0] = -2.0 - height(np.zeros(SIZE))
    chain.sketch.peak[0] = -0.5 - height(np.zeros(SIZE))
    return chain


def natural(points):
    return np.column_stack([special.ndtr(points[:, :2]) * [2, 1], points[:, 2]])


def noise_summaries(root, shift):
    found = np.array([root, shift, 0, 0, 0])
    run(summarise_noise, found, 1.5, hermite_projections(5), np.zeros(8))
    return found


@pytest.mark.parametrize(("root", "shift"), [(0.2, -3.0), (0.8, -1.2), (1.0, 2.0), (0.6, 0.0)])
def test_the_summaries_of_the_noise(root, shift):
    expected = summaries(*np.array([[0.0], [root], [shift]]))[0, 1:]
    np.testing.assert_allclose(noise_summaries(root, shift), expected, atol=1e-9)


@pytest.mark.parametrize("shift", [-1e6, 1e6])
def test_the_summaries_of_any_shift_are_finite(shift):
    assert np.isfinite(noise_summaries(0.5, shift)).all()


@pytest.mark.parametrize("heat", [1.0, 0.5])
def test_the_sketched_chain_against_quadrature(heat):
    state = blank_state()
    chain = known_chain(state)
    chain.heat[0] = heat
    chain.sketch.across[:] = [
        -1,
        0.6,
        0.2,
        0.3,
        0,
        0,
        0.6,
    ]  # Not the true ridge, which must not matter.
    kept, keep = keeping(chain.point, 40_000, every=1)
    Program([Call(advance, state.rng, chain, 8), keep])(len(kept))

    middles = (np.arange(70) + 0.5) / 70
    power, root, shift = np.meshgrid(2 * middles, middles, 10 * middles - 6.25)
    prior = stats.beta(1.5, 5).pdf(power / 2) * root**5 * stats.norm(-1.25).pdf(shift)
    noise = summaries(power[:, :1], root[:, :1], shift[:, :1])  # The same at every power.
    z = np.where(np.arange(SIZE) == 0, power[..., None], noise)
    depth = heat * (-2.0 - np.minimum(height(z), -0.5))
    softened = np.where(depth > 0, (1 + np.abs(depth) / 7) ** -7, np.exp(-depth))
    density = prior ** np.sqrt(heat) * softened
    for x, grid in zip(natural(kept).T, (power, root, shift), strict=True):
        for moment in 1, 2:
            batches = (x**moment).reshape(40, -1).mean(axis=1)
            exact = np.average(grid**moment, weights=density)
            assert abs(batches.mean() - exact) < 4.5 * stats.sem(batches)


def test_scattered_probes_follow_the_ridge_to_shapes_that_the_prior_shuns():
    state = blank_state()
    chain = known_chain(state)
    slope = np.append(-CURVATURE[0], CURVATURE[0] @ BEST)
    chain.sketch.across[:] = slope / np.sqrt(CURVATURE[0, 0])
    kept, keep = keeping(chain.point, 2000, every=1)
    Program([Call(scatter, state.rng, chain, 0.0), keep])(len(kept))
    power, root, shift = natural(kept).T
    across = summaries(power, root, shift) @ chain.sketch.across[:-1] + chain.sketch.across[-1]
    assert np.abs(across[power > 0.021]).max() < 4.5  # Elsewhere the ridge is below every power.
    assert np.mean((root > 0.85) & (shift > 1)) > 0.03  # The prior gives it 0.008.


def test_the_fit_recovers_a_cubic_and_what_follows_it(monkeypatch):
    monkeypatch.setattr(sketch_fit, "_MOST_OBSERVATIONS", np.inf)  # So that no ridge shrinks it.
    state, rng = blank_state(), np.random.default_rng(0)
    chain = prepare_chain(state.parameters)
    trials = blank_notebook(chain.sketch, state).trials
    placing = Call(set_point, chain.point, chain)

    def terms_at(points):
        found = []
        for chain.point[:] in points:
            placing()
            found.append(chain.terms.copy())
        return np.array(found)

    points = rng.normal([-0.7, 0.9, -1.0], [0.2, 0.5, 0.8], (2, 300, 3))
    start, end = map(terms_at, points)
    # The log spread should rise by 0.4 of the power, at a precision of 50; no trial moved it.
    missed = 0.4 * (end - start)[:, 0]
    trials.number[0] = 300
    trials.start[:300], trials.end[:300] = start, end
    trials.gain[:300] = height(end[:, :SIZE]) - height(start[:, :SIZE]) - 25 * missed**2
    trials.end_gradient[:300, 0] = 50 * missed
    newton = np.zeros((len(state.parameters.value),) * 2)
    newton[0, 0] = 1 / 50
    refit(chain.sketch, trials, newton, coarse=3, observations=1e6)
    end = terms_at(points[1])
    assert np.ptp(end @ chain.sketch.likelihood - height(end[:, :SIZE])) < 1e-3
    assert np.ptp(end @ chain.sketch.parameters[:, 0] - 0.4 * end[:, 0]) < 1e-2


@pytest.mark.slow
def test_every_chain_finds_a_mode_far_out_in_the_prior():
    """These simulated counts favour a wide component that is shifted up, 2.7 prior sds away."""
    rng = np.random.default_rng(89)
    a, b, x = (
        rng.integers(500, size=10_000),
        rng.integers(100, size=10_000),
        rng.normal(size=10_000),
    )
    mean = np.exp(0.5 + 0.3 * x + rng.normal(0, 0.5, 500)[a] + rng.normal(0, 0.3, 100)[b])
    data = {"a": a, "b": b, "x": x, "y": rng.poisson(mean * rng.gamma(2, 0.5, 10_000))}
    res = cm.fit("y ~ x + (1|a) + (1|b)", data, chains=8, draws=500, seed=1, progress=False)
    assert (res.draws["noise(shift)"].groupby(level=0).median() > 1).all()
    assert res.diagnostics.ess_bulk["noise(shift)"] > 400


@pytest.mark.slow
@pytest.mark.parametrize("part", ["hurdle", "zero_inflation"])
def test_every_chain_passes_between_the_modes_of_binomial_counts(part):
    """Nearly normal noise at a middling power fits them as well as skewed noise near a log scale."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=2000), "z": rng.normal(size=2000)})
    present = rng.random(2000) >= special.expit(data.z - 1)
    data["y"] = present * rng.binomial(40, 0.3 * np.exp(0.2 * data.x))
    res = cm.fit("y ~ x", data, seed=1, progress=False, **{part: "~ z"})
    is_normal = res.draws["noise(weight)"] < 0.2
    assert (is_normal.groupby(level=0).agg(lambda own: np.diff(own).sum()) > 20).all()
    assert res.diagnostics.ess_bulk.min() > 400
