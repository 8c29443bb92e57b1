import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import countmix as cm
from tests.conftest import short_fit

POISSON = {"family": "poisson", "draws": 1500}
pytestmark = pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")


def simulated(seed, rows=360, signal=1.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"f": rng.choice([*"abcd"], rows), "month": np.arange(rows) % 12})
    data["x"], data["z"] = rng.random((2, rows))
    data["g"] = rng.integers(30, size=rows)
    effects = 0.25 * np.sin(np.pi * data.month / 6) + 0.3 * (data.f == "b") + 0.3 * data.x
    return data.assign(y=rng.poisson(np.exp(2 + signal * effects)))


@pytest.fixture(scope="module")
def seasonal():
    return short_fit("y ~ bs(month, cyclic=12) + bs(z) + x + f", simulated(0), **POISSON)


def test_fixed_terms_match_statsmodels():
    data = simulated(1)
    found = short_fit("y ~ f * x", data, **POISSON).wald_test_terms()
    peer = smf.poisson("y ~ f * x", data).fit(disp=0).wald_test_terms(scalar=True).table
    peer = peer.loc[found.index]
    np.testing.assert_allclose(found.statistic, peer.statistic, rtol=0.15, atol=0.3)
    np.testing.assert_array_equal(found.df, peer.df_constraint)
    np.testing.assert_allclose(found.pvalue, stats.chi2.sf(found.statistic, found.df))
    assert found.note.to_dict() == {
        "Intercept": "",
        "f": "at the reference or zero of x",
        "x": "at the reference or zero of f",
        "f:x": "",
    }


def test_effective_degrees_are_the_trace_of_the_smoother(seasonal):
    """Under a normal approximation, at each draw of the smoothness."""
    design, posterior = seasonal._design, seasonal._posterior
    columns = np.hstack([*(b.toarray() for b in design.bases), design.fixed.training.toarray()])
    information = columns.T @ (seasonal.fittedvalues.to_numpy()[:, None] * columns)
    blocks = [smooth.block(design.priors, design.family.scale) for smooth in design.smooths]
    shares = []
    for draw in range(0, len(posterior), 10):
        prior = np.zeros_like(information)
        for k, (block, at) in enumerate(zip(blocks, design.blocks, strict=True)):
            prior[at, at] = block.base + block.penalty * np.exp(-2 * posterior[f"hyper/{k}"][draw])
        shares.append(np.diag(np.linalg.solve(information + prior, information)))
    traces = [np.mean(shares, axis=0)[at].sum() for at in design.blocks]
    found = seasonal.wald_test_terms().df[["bs(month)", "bs(z)"]]
    np.testing.assert_allclose(found, traces, atol=0.45)


def test_a_season_is_found_and_an_idle_curve_is_not(seasonal):
    found = seasonal.wald_test_terms().pvalue
    assert found["bs(month)"] < 1e-6
    assert found["bs(z)"] > 0.01


def test_the_summary_tests_a_season_and_prints_no_slope_for_it(seasonal):
    text = " ".join(str(seasonal.summary()).split())
    df = seasonal.wald_test_terms().df["bs(month)"]
    assert f"period 12; edf {df:.1f}" in text
    assert "month: rises and falls" in text
    assert "month: per unit" not in text
    assert "x: per unit" in text


@pytest.mark.slow
def test_a_curve_that_clusters_carry_is_tested_on_all_their_shapes():
    formula = "y ~ bs(month, cyclic=12) + (bs(month, cyclic=12)|g)"
    found = short_fit(formula, simulated(4), family="poisson", draws=400).wald_test_terms()
    assert found.df["bs(month)"] >= 4
    assert found.pvalue["bs(month)"] < 1e-3


def test_a_zero_part_has_its_own_rows():
    data = simulated(3).eval("y = y * (z > 0.3)")
    fit = short_fit("y ~ x", data, family="poisson", hurdle="~ f", draws=1000)
    peer = smf.logit("none ~ f", data.assign(none=1 * (data.y == 0))).fit(disp=0)
    expected = peer.wald_test_terms(scalar=True).table.statistic["f"]
    assert fit.wald_test_terms().statistic["zero(f)"] == pytest.approx(expected, rel=0.15, abs=0.3)


def test_there_is_no_test_without_enough_draws_or_for_a_monotone_curve():
    formula = "y ~ C(g) + bs(x, monotone='increasing')"
    with pytest.warns(cm.DataWarning, match="overdispersion"):
        found = short_fit(formula, simulated(2), family="poisson", draws=60).wald_test_terms()
    assert found.pvalue[["C(g)", "bs(x)"]].isna().all()
    assert "290 effective draws" in found.note["C(g)"]
    assert "monotone" in found.note["bs(x)"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "rounded"])
def test_each_test_holds_its_level_under_a_true_null(family):
    formula = "y ~ f * x + bs(z) + bs(month, cyclic=12) + (1|g)"
    run = {"chains": 1, "draws": 500, "warmup": 200, "progress": False, "family": family}
    replicates = 200
    pvalues = pd.DataFrame(
        cm.fit(formula, simulated(seed, 200, signal=0), seed=seed, **run).wald_test_terms().pvalue
        for seed in range(replicates)
    ).drop(columns="Intercept")
    rejected = (pvalues < 0.05).mean()
    print(rejected.round(3).to_dict())
    assert pvalues.notna().all(axis=None)
    assert (rejected <= stats.binom.ppf(0.999, replicates, 0.05) / replicates).all()
    assert rejected[["f", "x", "f:x"]].mean() > 0.015
