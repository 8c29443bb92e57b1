import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.design.assemble import assemble
from countmix.design.repeats import merge_repeats
from countmix.native.jit.calls import run
from countmix.sampler.loglink.rows import refresh
from countmix.sampler.loglink.state import LogLinkState


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    columns = {name: rng.integers(2, size=900) for name in "xzw"}
    g = rng.integers(3, size=900)
    return pd.DataFrame(columns).assign(
        y=rng.poisson(0.7, 900), g=g, t=1 + rng.integers(2, size=900)
    )


def arrays_of(formula, data, **options):
    return assemble(cm.CountMix.from_formula(formula, data, **options)._design)


def rows_and_frequencies(arrays):
    residual = arrays.residual
    parts = [residual.counts, residual.exposure, residual.dispersion]
    for own in [arrays, *([arrays.zero.arrays] if arrays.zero else [])]:
        parts.append(own.cells.toarray()[own.cell])
        parts += [part for g in own.groupings for part in (g.level, g.values)]
    rows = pd.DataFrame(np.column_stack(parts))
    frequency = np.ones(len(rows)) if residual.frequency is None else residual.frequency
    return rows.assign(frequency=frequency).groupby(list(rows)).frequency.sum()


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + offset(log(t))", {}),
        ("y ~ x + (z|g)", {}),
        ("y ~ x", {"dispersion": "z"}),
        ("y ~ x", {"zero_inflation": "~ z + (1|g)"}),
        ("y ~ x", {"freq_weights": "t"}),
    ],
)
def test_each_distinct_row_is_kept_once_with_its_frequency(data, formula, options):
    whole = arrays_of(formula, data, **options)
    merged = merge_repeats(whole)
    expected = rows_and_frequencies(whole)
    pd.testing.assert_series_equal(rows_and_frequencies(merged), expected)
    assert len(merged.cell) == len(expected)


def test_the_likelihood_is_that_of_all_the_rows(data):
    merged = merge_repeats(arrays_of("y ~ x + offset(log(t))", data, family="poisson"))
    state = LogLinkState(merged, np.random.SeedSequence(0), 1)
    totals = []
    for rate in 0.4, 0.9:
        state.predictor.fitted[:] = np.log(rate * merged.residual.exposure)
        run(refresh, state.likelihood, 0)
        totals.append(
            state.likelihood.current.total[0] - stats.poisson.logpmf(data.y, rate * data.t).sum()
        )
    assert totals[0] == pytest.approx(totals[1], abs=1e-8)


def test_rows_with_noise_of_their_own_stay_apart(data):
    for formula, options in [("y ~ x", {"link": "latent"}), ("y ~ x + ar1(visit)", {})]:
        whole = arrays_of(formula, data.assign(visit=np.arange(len(data))), **options)
        assert merge_repeats(whole) is whole
