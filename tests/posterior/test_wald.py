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


QUICK = {"family": "poisson", "draws": 400}


def test_a_process_is_tested_with_its_trend_and_where_the_information_is():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(60), "z": rng.random(60), "t": rng.lognormal(2, 1.2, 60)})
    formula = "y ~ gp(x, z, isotropic=True, kernel='matern32') + offset(log(t))"
    for pattern in (0.8 * np.sin(7 * data.x) * np.cos(5 * data.z), data.x):
        data["y"] = rng.poisson(data.t * np.exp(pattern))
        found = short_fit(formula, data, **QUICK).wald_test_terms()
        assert found.pvalue["gp(x, z)"] < 1e-3
    assert "trend of gp(x, z)" in found.note["x"]


@pytest.mark.parametrize(
    ("terms", "members"),
    [
        ("f + s(x) + s(x, by=f)", ["s(x)", "s(x, by=f)"]),
        ("te(x, z, k=4) + te(x, month, k=4)", ["te(x, z)", "te(x, month)"]),
        ("C(month) + s(month)", ["s(month)", "C(month)"]),
        ("s(x) + I(x > 0.5) + s(z) + ti(x, z, k=4)", []),
    ],
)
def test_terms_that_overlap_are_tested_only_as_a_sum(terms, members):
    data = simulated(5)
    data["y"] = np.random.default_rng(0).poisson(
        np.exp(1 + (data.month / 11 if "C(" in terms else data.x))
    )
    found = short_fit(f"y ~ {terms}", data, **QUICK).wald_test_terms()
    assert set(found.index[found.pvalue.isna()]) == set(members)
    assert found.pvalue[" + ".join(members) or "s(x)"] < 1e-3
    assert all("only the sum" in note for note in found.note[members])


@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
@pytest.mark.parametrize(
    ("formula", "level", "count", "options", "untested"),
    [
        ("y ~ f + x", "d", 0, {}, {"f"}),
        ("y ~ f + x", "a", 0, {}, {"Intercept", "f"}),
        ("y ~ f + x", "d", 1, {"lower": 1}, {"f"}),
        ("y ~ f + x", "d", 40, {"upper": 40}, {"f"}),
        ("y ~ x", "d", 7, {"hurdle": "~ f + x"}, {"zero(f)"}),
    ],
)
def test_a_term_that_is_bounded_on_one_side_has_no_test(formula, level, count, options, untested):
    data = simulated(6, 200)
    data["y"] = (data.y + 1).where((data.z < 0.7) | ("hurdle" not in options), 0)
    data.loc[data.f == level, "y"] = count
    found = short_fit(formula, data, **QUICK, **options).wald_test_terms()
    assert set(found.index[found.pvalue.isna()]) == untested
    assert all("one side" in note for note in found.note[list(untested)])


def test_a_curve_with_no_events_is_left_out_of_its_smooths_test():
    data = simulated(7).eval("y = y * (f != 'd')")
    with pytest.warns(cm.DataWarning):
        found = short_fit("y ~ s(month, by=f)", data, **QUICK).wald_test_terms()
    assert found.pvalue["s(month, by=f)"] < 0.01
    assert "without 'd'" in found.note["s(month, by=f)"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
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
    assert rejected[["bs(z)", "bs(month)"]].mean() > 0.01
