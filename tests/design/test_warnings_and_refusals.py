import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countmix as cm
from countmix.design.assemble import assemble
from tests.conftest import short_fit

CLEAN = cm.datasets.load("ovary").rename(columns={"follicles": "y", "time": "x"})
CLEAN = CLEAN.assign(
    days=1.0 + CLEAN.visit % 2 / 50, arm=np.where(CLEAN.mare > 5, "new", "control")
)
FORMULA = "y ~ x + (1|mare) + ar1(visit|mare) + offset(log(days))"


def changed(**values):
    data = CLEAN.astype(dict.fromkeys(values, float))
    data.loc[5, list(values)] = list(values.values())
    return data


@pytest.mark.parametrize("column", ["y", "x", "mare", "visit", "days"])
def test_a_missing_value_drops_its_row_and_leaves_a_gap(column):
    with pytest.warns(cm.DataWarning, match=f"1 of 308 rows with missing values in {column}"):
        fit = short_fit(
            FORMULA, changed(**{column: np.nan}).set_axis([0] * 308), draws=10, warmup=10
        )
    assert "307 (1 dropped)" in str(fit.summary())
    assert assemble(fit._design).residual.lags[4:7].tolist() == [1, 2, 1]
    with pytest.raises(cm.DataError, match="row 5"):
        cm.CountMix.from_formula(FORMULA, changed(**{column: np.nan}), missing="raise")


@pytest.mark.parametrize(
    ("formula", "data", "words"),
    [
        ("y ~ bs(v)", CLEAN.assign(v=CLEAN.visit % 3), "only 3 distinct values"),
        ("y ~ bs(v)", CLEAN.assign(v=CLEAN.visit % 2), "only 2 distinct values"),
        ("y ~ x + twice", CLEAN.assign(twice=2 * CLEAN.x), "aliased.*twice"),
        ("y ~ x + bs(x)", CLEAN, "aliased.*'x'"),
        ("y ~ x + empty", CLEAN.assign(empty=0), "empty.*'empty'"),
        ("y ~ arm", CLEAN.assign(y=CLEAN.y * (CLEAN.arm == "new")), "zero where arm is 'control'"),
        (FORMULA, changed(y=0, days=0), "zero exposure"),
        ("y ~ arm", CLEAN.assign(arm=np.resize(["a", "A", "a "], 308)), "letter case"),
        ("y ~ x + (1|row)", CLEAN.assign(row=range(308)), "level for every row"),
        ("y ~ I(x.rank())", CLEAN, "depends on which rows"),
    ],
)
def test_a_warning_and_a_finite_fit(formula, data, words):
    with pytest.warns(cm.DataWarning, match=words):
        fit = short_fit(formula, data, draws=20, warmup=50)
    assert np.isfinite(fit.draws.to_numpy()).all()
    assert np.isfinite(fit.fittedvalues).all()


@pytest.mark.parametrize(
    ("formula", "data", "options", "words"),
    [
        (FORMULA, changed(y=-1), {}, "negative: -1.* row 5"),
        (FORMULA, changed(y=2.5), {}, "2.5.*exposure"),
        (FORMULA, changed(y=np.inf), {}, "infinite"),
        (FORMULA, changed(y=1e16), {}, "limit"),
        (FORMULA, CLEAN, {"upper": 20}, "above upper=20"),
        (FORMULA, CLEAN[:0], {}, "no rows"),
        (FORMULA, CLEAN.assign(y=3), {}, "constant"),
        ("y ~ log(visit - 1)", CLEAN, {}, r"log\(visit - 1\) is infinite"),
        (FORMULA, changed(days=-1), {}, "days is negative"),
        (FORMULA, changed(days=0), {}, "days.* zero where the count is positive"),
        ("y ~ offset(days)", CLEAN.assign(days=CLEAN.visit * 100), {}, r"offset\(log\(days\)\)"),
        ("y ~ x", CLEAN.assign(x=CLEAN.x.astype(str).str.replace(".", ",")), {}, "stored as text"),
        ("y ~ x", CLEAN.assign(x=CLEAN.x.astype(str) + " "), {}, "stored as text"),
        (FORMULA, changed(visit=1), {}, "repeats a visit"),
        (FORMULA, CLEAN.assign(visit="v" + CLEAN.visit.astype(str)), {}, "visit must be numbers"),
        ("y ~ bs(x, by=row)", CLEAN.assign(row=range(308)), {}, r"bs\(x\):w"),
        ("y ~ (1|farm)", CLEAN.assign(farm="a"), {}, "only one level"),
        ("y ~ gp(visit)", CLEAN, {"noise": False}, "one count at each place"),
        ("y ~ bs(x, df=5)", CLEAN[CLEAN.mare == 1], {"noise": False}, "none was found"),
        ("y ~ x", CLEAN, {"exposure": [1, 2]}, "2 values"),
        ("y ~ x", [1, 2, 3], {}, "no column 'y'"),
    ],
)
def test_a_refusal_names_the_cause(formula, data, options, words):
    with pytest.raises((cm.DataError, cm.FormulaError), match=words):
        short_fit(formula, data, **options)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"drws": 5}, TypeError, "Did you mean 'draws'"),
        ({"transform": "logit"}, ValueError, "'identity'"),
        ({"random": {"horse": "dp"}}, ValueError, "not a grouping factor"),
        ({"draws": 0}, ValueError, "draws must be"),
        ({"priors": {"sd(resid)": cm.priors.HalfNormal(1)}}, ValueError, r"sd\(residual\)"),
        ({"priors": {"x": cm.priors.HalfNormal(1)}}, ValueError, "such as Normal"),
        ({"noise": "mixture"}, cm.FormulaError, "normal noise"),
        ({"noise": "skewed"}, cm.FormulaError, "leave out noise='skewed'"),
    ],
)
def test_a_wrong_option(options, error, words):
    with pytest.raises(error, match=words):
        short_fit(FORMULA, CLEAN, **options)


PAST_THE_LIMITS = """
import resource, numpy as np, countmix as cm
data = {"y": np.arange(30_000) % 7, "x": np.arange(30_000.0)}
data |= {f"v{k}": np.arange(30_000) % 50 for k in range(20)}
many = " + ".join(f"v{k}" for k in range(20))
cm.CountMix.from_formula("y ~ x", data)  # Allocators reserve their address space.
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (size + 2**30, size + 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
for formula, options in [
    ("y ~ " + "x + " * 5000 + "x", {}), ("y ~ " + "(" * 500 + "x" + ")" * 500, {}),
    ("y ~ " + many.replace("+", "*"), {}), (f"y ~ ({many})**20", {}), ("y ~ C(x)", {}),
    ("y ~ C(v1):C(v2):C(v3):C(v4)", {}), ("y ~ bs(x, df=1000000000)", {}), ("y ~ poly(x, 100000)", {}),
    ("y ~ gp(x, k='exact')", {}), ("y ~ gp(x, v1, k=1000)", {}), (f"y ~ ({many}|v0)", {}),
    ("y ~ I(9**9**9**9 * x)", {}), ("y ~ x", {"draws": 10**9}),
]:
    try:
        cm.fit(formula, data, **options)
    except (cm.DataError, cm.FormulaError):
        print("refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits")
def test_input_past_a_limit_is_refused_under_caps_on_memory_and_time():
    done = subprocess.run(
        [sys.executable, "-c", PAST_THE_LIMITS], capture_output=True, encoding="locale"
    )
    assert done.stdout.split() == ["refused"] * 13, done.stderr


ROWS = st.tuples(
    st.integers(0, 3) | st.integers(0, 10**12),
    st.floats(-3, 3) | st.floats(),
    st.sampled_from(["a", "b", "c", None]),
    st.floats(0.01, 100),
)
FORMULAS = [
    "y ~ x",
    "y ~ g",
    "y ~ bs(x) + (1|g)",
    "y ~ (x|g)",
    "y ~ gp(x)",
    "y ~ ar1(t|g)",
    "y ~ x + offset(log(t))",
    "y ~ bs(t, monotone='increasing')",
]
MODELS = [
    *({"family": family} for family in ("rounded", "poisson", "nbinom2", "nbinom1")),
    *({"link": "latent", "transform": transform} for transform in ("auto", "identity", "log")),
]


def ends_in_a_finite_fit_or_our_error(rows, formula, model, random):
    data = pd.DataFrame(rows, columns=["y", "x", "g", "t"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.DataWarning)
        try:
            fit = short_fit(formula, data, random=random, chains=1, draws=10, warmup=40, **model)
        except cm.DataError as error:
            assert str(error)
            return
    assert np.isfinite(fit.draws.to_numpy()).all()
    assert np.isfinite(fit.predict(which="latent")).all()


FRAMES = given(
    st.lists(ROWS, min_size=1, max_size=12),
    st.sampled_from(FORMULAS),
    st.sampled_from(MODELS),
    st.sampled_from(["dp_mixture", "dp"]),
)


@settings(max_examples=160)
@FRAMES
def test_any_small_frame(rows, formula, model, random):
    ends_in_a_finite_fit_or_our_error(rows, formula, model, random)


@pytest.mark.slow
@settings(max_examples=2500)
@FRAMES
def test_any_small_frame_at_length(rows, formula, model, random):
    ends_in_a_finite_fit_or_our_error(rows, formula, model, random)
