"""The shape's sketch: its chain against quadrature, its fit, and the modes that it must join."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Call, Program, run
from countmix.rounding.mixtures import to_skewness_and_kurtosis
from countmix.sampler.loglink.sketch_fit import refit
from countmix.sampler.loglink.sketched_chain import advance, prepare_chain, set_point
from countmix.sampler.loglink.state import LogLinkState
from countmix.sampler.loglink.trials import blank_notebook
from countmix.sampler.run.record import keeping

CURVATURE = np.array([[60.0, -25.0, 0.0], [-25.0, 16.0, 0.0], [0.0, 0.0, 2.0]])
BEST = np.array([0.5, -0.3, 0.5])


def summaries(power, root, shift):
    """From the raw moments of the two normals."""
    weight = root**3 / 2
    parts = [(1 - weight, -weight * shift, 1.0), (weight, (1 - weight) * shift, 1.5**2)]
    second = sum(share * (m**2 + v) for share, m, v in parts)
    third = sum(share * (m**3 + 3 * m * v) for share, m, v in parts)
    fourth = sum(share * (m**4 + 6 * m**2 * v + 3 * v**2) for share, m, v in parts)
    return np.stack([power, third / second**1.5, fourth / second**2 - 3], axis=-1)


def height(z):
    return -0.5 * np.einsum("...a,ab,...b", z - BEST, CURVATURE, z - BEST)


def blank_state():
    design = cm.CountMix.from_formula("y ~ 1", {"y": np.arange(9) % 4})._design
    return LogLinkState(assemble(design), np.random.SeedSequence(0), 1)


@pytest.mark.parametrize(("root", "shift"), [(0.2, -3.0), (0.8, -1.2), (1.0, 2.0), (0.6, 0.0)])
def test_skewness_and_kurtosis(root, shift):
    pair = np.array([root, shift])
    run(to_skewness_and_kurtosis, pair, 1.5)
    np.testing.assert_allclose(pair, summaries(0.0, root, shift)[1:], atol=1e-12)


def test_the_sketched_chain_against_quadrature():
    state = blank_state()
    chain = prepare_chain(state.parameters, observations=1000)
    sketch = chain.sketch
    first, second = np.triu_indices(3)
    sketch.likelihood[:3] = CURVATURE @ BEST
    sketch.likelihood[3:9] = -CURVATURE[first, second] / (1 + (first == second))
    sketch.peak[0] = 0.5 * BEST @ CURVATURE @ BEST - 0.5
    sketch.across[:] = [-1.0, 0.6, 0.1, 0.6]  # Not the true ridge, which must not matter.
    kept, keep = keeping(chain.point, 40_000, every=1)
    Program([Call(advance, state.rng, chain, 8), keep])(len(kept))
    drawn = np.column_stack([special.ndtr(kept[:, :2]) * [2, 1], kept[:, 2]])

    middles = (np.arange(70) + 0.5) / 70
    power, root, shift = np.meshgrid(2 * middles, middles, 10 * middles - 6.25)
    prior = stats.beta(1.5, 5).pdf(power / 2) * root**5 * stats.norm(-1.25).pdf(shift)
    depth = np.maximum(-0.5 - height(summaries(power, root, shift)), 0)
    density = prior * (1 + depth / 7) ** -7
    for x, grid in zip(drawn.T, (power, root, shift), strict=True):
        for moment in 1, 2:
            batches = (x**moment).reshape(40, -1).mean(axis=1)
            exact = np.average(grid**moment, weights=density)
            assert abs(batches.mean() - exact) < 4.5 * stats.sem(batches)


def test_the_fit_recovers_a_quadratic_and_what_follows_it():
    state, rng = blank_state(), np.random.default_rng(0)
    chain = prepare_chain(state.parameters, observations=1000)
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
    trials.gain[:300] = height(end[:, :3]) - height(start[:, :3]) - 25 * missed**2
    trials.end_gradient[:300, 0] = 50 * missed
    newton = np.zeros((len(state.parameters.value),) * 2)
    newton[0, 0] = 1 / 50
    refit(chain.sketch, trials, newton, observations=100)
    end = terms_at(points[1])
    assert np.ptp(end @ chain.sketch.likelihood - height(end[:, :3])) < 1e-3
    assert np.ptp(end @ chain.sketch.parameters[:, 0] - 0.4 * end[:, 0]) < 1e-2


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
