import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countmix as cm
from countmix.formula.parse import parse
from countmix.formula.terms import term_name

ROW = np.arange(36)
DATA = pd.DataFrame(
    {
        "y": ROW % 5,
        "x": np.sin(ROW),
        "w": ROW % 7 + 1.0,
        "g": ROW // 6,
        "t": ROW % 6,
        "f": list("abc") * 12,
    }
)


def model(formula, **options):
    return cm.CountMix.from_formula(formula, DATA, **options)


@pytest.mark.parametrize(
    ("text", "bars"),
    [
        ("(1|g)", [([""], "g", True)]),
        ("(x|g)", [(["", "x"], "g", True)]),
        ("(0 + x|g)", [(["x"], "g", True)]),
        ("(x - 1|g)", [(["x"], "g", True)]),
        ("(x||g)", [(["", "x"], "g", False)]),
        ("(1|a/b)", [([""], "a", True), ([""], "a:b", True)]),
        ("(1|a:b) + (1|c)", [([""], "a:b", True), ([""], "c", True)]),
    ],
)
def test_bars_mean_what_they_do_in_lme4(text, bars):
    formula = parse(f"y ~ x + {text}")
    assert [
        ([*map(term_name, b.terms)], term_name(b.group), b.correlated) for b in formula.bars
    ] == bars
    assert [*map(term_name, formula.fixed)] == ["", "x"]


@pytest.mark.parametrize("text", ["ar1(t|g)", "ar1(0 + factor(t)|g)", "ar1(factor(t) + 0 | g)"])
def test_spellings_of_ar1(text):
    serial = parse(f"y ~ {text}").serial
    assert (serial.time.name, term_name(serial.group)) == ("t", "g")


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ x + 1|g", "parentheses"),
        ("y ~ x:(1|g)", "random slope"),
        ("y ~ (x + w", "Unbalanced"),
        ("y ~ x)", "Unbalanced"),
        ("x + w", "response"),
        ("y ~ ww", "Did you mean 'w'"),
        ("y ~ lgo(w)", "Did you mean 'log'"),
        ("y ~ bs(x, dff=5)", "Did you mean 'df'"),
        ("y ~ bs(x):bs(w)", "gp"),
        ("y ~ bs(x, monotone='up')", "increasing"),
        ("y ~ gp(x, kernel='rbf')", "matern32"),
        ("y ~ (1|bs(x))", "penalty=None"),
        ("y ~ ar1(t|g) + ar1(w)", "only one"),
        ("y ~ 0", "no terms"),
    ],
)
def test_a_bad_formula_names_the_cause(formula, words):
    with pytest.raises(cm.FormulaError, match=words):
        model(formula)


ATOMS = st.sampled_from(
    [
        "x",
        "w",
        "g",
        "t",
        "f",
        "y",
        "1",
        "0",
        "2",
        ".",
        "`x`",
        "'a'",
        "None",
        "by=f",
        "df=4",
        "k=5",
        "penalty=None",
        "cyclic=3",
        "",
    ]
)
CALLS = ["bs", "s", "gp", "ar1", "offset", "C", "I", "log", "poly", "scale", "Q", "np.exp", ""]
PIECES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds(
            "{}{}{}".format,
            inner,
            st.sampled_from([" + ", " + ", " - ", ":", "*", "/", "|", "||", "^", ", ", "~"]),
            inner,
        )
    ),
    max_leaves=7,
)


def ends_in_a_model_or_our_error(formula):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.DataWarning)
        try:
            assert len(model(formula).endog) > 0
        except (cm.FormulaError, cm.DataError) as error:
            assert str(error)


@settings(max_examples=400)
@given(
    PIECES.map("y ~ {}".format)
    | st.text("yxg ~+|()1:`'[]{}.\\%#\n", max_size=14)
    | st.text(max_size=20)
)
def test_any_text(formula):
    ends_in_a_model_or_our_error(formula)


@pytest.mark.slow
@settings(max_examples=20_000)
@given(
    PIECES.map("y ~ {}".format)
    | st.builds("y ~ {}{}{}".format, PIECES, st.text(max_size=2), PIECES)
)
def test_any_text_at_length(formula):
    ends_in_a_model_or_our_error(formula)


def test_by_an_interaction_is_by_its_factors():
    data = DATA.assign(h=np.where(DATA.g < 3, "u", "v"))
    typed, crossed = (
        cm.CountMix.from_formula(f"y ~ bs(x, df=4, by={by})", data)
        for by in ("interaction(f, h)", "f:h")
    )
    assert typed.exog_names == crossed.exog_names
    assert list(typed.priors) == list(crossed.priors)
