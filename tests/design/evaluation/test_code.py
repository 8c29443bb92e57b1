"""Code in a formula where R is no guide: Python's spellings, names, dates, subsets and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import countmix as cm
from countmix.design.encode import encode
from countmix.formula.parse import parse
from countmix.formula.terms import term_name
from tests.formula.recorded.generate import simulated_data

D = simulated_data()
D = D.assign(date=pd.to_datetime(D.day), **{"yield": D.x, "a b": D.t, "2020a": D.x, "not": D.t})
DAYS = 18628.0 + 3 * np.arange(len(D))


def model(formula, data=D, **options):
    return cm.CountMix.from_formula(formula, data, **options)


@pytest.mark.parametrize(
    ("code", "name", "values"),
    [
        ("I(x^2)", "I(x ^ 2)", D.x**2),
        ("I((x^2)+1)", "I((x ^ 2) + 1)", D.x**2 + 1),
        ("I((x-5)^2)", "I((x - 5) ^ 2)", (D.x - 5) ** 2),
        ("I(x^(1/3))", "I(x ^ (1 / 3))", D.x ** (1 / 3)),
        ("I(-x**2)", "I(-x ** 2)", -(D.x**2)),
        ("{x+1}", "x + 1", D.x + 1),
        ("I(2*k%4)", "I(2 * k % 4)", 2 * D.k % 4),
        ("I(2*k%%4)", "I(2 * k %% 4)", 2 * (D.k % 4)),
        ("I(k//2)", "I(k // 2)", D.k // 2),
        ("I(~flag & (x>2))", "I(~flag & (x > 2))", ~D.flag & (D.x > 2)),
        ("I(not flag or 2<x<5)", "I(not flag or 2 < x < 5)", ~D.flag | D.x.between(2, 5)),
        ('I(f not in ["a"])', "I(f not in ['a'])", D.f != "a"),
        ("np.exp(flag)", "np.exp(flag)", np.exp(1.0 * D.flag)),
        ("log(`yield`)", "log(`yield`)", np.log(D.x)),
        ("log(yield)", "log(yield)", np.log(D.x)),
        ("log(`a b`)", "log(`a b`)", np.log(D.t)),
        ("log(`x`)", "log(x)", np.log(D.x)),
        ('Q("a b")', "Q('a b')", D.t),
        ("2020a", "2020a", D.x),
        ("not", "not", D.t),
        ("2:x", "2:x", 2 * D.x),
        ("as.factor(h)", "factor(h)[T.v]", D.h == "v"),
        ("C((x>2)*flag)", "C((x > 2) * flag)[T.True]", (D.x > 2) & D.flag),
        ("I(date.dt.month)", "I(date.dt.month)", D.date.dt.month),
        ("as.numeric(date)", "as.numeric(date)", DAYS),
        ("I((date-min(date))^2)", "I((date - min(date)) ^ 2)", (DAYS - DAYS[0]) ** 2),
        ("I(date>'2021-02-01')", "I(date > '2021-02-01')", DAYS > 18659),
        ("I(k*3037000500*3037000500)", None, D.k * 3037000500.0**2),
    ],
)
def test_values_and_names(code, name, values):
    made = model(f"y ~ {code}")
    assert made.exog[:, -1] == pytest.approx(np.asarray(values, float), rel=1e-12)
    assert name in (None, made.exog_names[-1])


@pytest.mark.parametrize(
    "basis",
    ["poly(@, 2)", "ns(@, 3)", "bs(@, df=4, penalty=None)", "cr(@, df=3) - 1", "scale(@)"],
)
def test_plain_bases_count_days(basis):
    dated = model("y ~ " + basis.replace("@", "date"), D.assign(date=D.date.dt.as_unit("us")))
    counted = model("y ~ " + basis.replace("@", "days"), D.assign(days=DAYS))
    assert dated.exog == pytest.approx(counted.exog, abs=1e-9)
    for dates in (D.date.dt.as_unit("ns"), D.date.dt.as_unit("s"), D.date.dt.date, D.day):
        new = encode(dated._design, D.assign(date=dates)[5:8])
        assert new.matrix.toarray() == pytest.approx(counted.exog[5:8], abs=1e-9)


def test_the_left_side_is_code():
    data = D.assign(total=D.y + D.k)[["total", "k", "x"]]
    made = model("total - k ~ .", data)
    assert made.endog.tolist() == D.y.tolist()
    assert made.exog_names == ["Intercept", "x"]


def test_code_means_the_same_in_bars_offsets_and_dispersion():
    square = (D.x - 5) ** 2
    design = model("y ~ (0 + I((x-5)^2)|f:h) + offset(log(t, base=2))")._design
    assert design.random[0].values(design.rows)[:, 0] == pytest.approx(square)
    assert design.exposure == pytest.approx(np.exp(np.log2(D.t)))
    design = model("y ~ 1", dispersion="~ I((x-5)^2)")._design
    spread = design.dispersion.matrix(design.rows, design.exposure)[:, 0]
    assert spread == pytest.approx(square - square.mean())


def test_a_colon_names_a_group_in_by():
    smooth = model("y ~ bs(x, df=5, by=f:h)")._design.smooths[0]
    assert (smooth.name, smooth.copies) == ("bs(x, by=f:h)", 6)


def test_a_margin_is_not_taken_for_present_because_a_slope_has_it():
    """R's rule leaves f's own columns out here, which ties all levels together at h = u."""
    assert model("y ~ x:f + h:f").exog.shape[1] == 3 + 6


def test_the_callers_objects_come_before_the_names_of_r():
    cut, var = 4, np.sqrt  # noqa: F841
    made = cm.CountMix.from_formula("y ~ I(x > cut) + var(x) + cut(t, 2)", D)
    assert made.exog[:, 1:3] == pytest.approx(np.column_stack([D.x > 4, np.sqrt(D.x)]))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y + k ~ x", "one response"),
        ("y ~ x + x^2", r"I\(\)"),
        ("y ~ x*x", r"I\(\)"),
        ("y ~ x/10", r"I\(\)"),
        ("y ~ x - mean(x)", "takes away mean"),
        ("y ~ . - xx", "no column 'xx'"),
        ("y ~ f*(x - 1)", "outside any product"),
        ("y ~ t + x > 3", "condition"),
        ("y ~ (x > 3 | t > 2)", "random effect"),
        ("y ~ bs(x, 5, df=8)", "df"),
        ("y ~ bs(x, df=5, df=8)", "twice"),
        ("y ~ s(x, k=5, df=8, penalty=None)", "df"),
        ("y ~ bs(x, knots=quantile(x, 0.5))", "cannot read the column"),
        ("y ~ ar1(x|f + h)", "a:b"),
        ("y ~ ar1(x|f*h)", "a:b"),
        ("y ~ I(k == '1')", "text with numbers"),
        ("y ~ cut(x, c(2, 5, 7))", "no interval"),
        ("y ~ I(date^2)", "as.numeric"),
        ("y ~ poly(f, 2)", "not text"),
        ("y ~ I([1, [2, 3]])", "Cannot evaluate"),
        ("y ~ d$x", "Name a column alone"),
        ("y ~ I([v for v in x])", "in a function"),
    ],
)
def test_what_would_be_misread_or_ignored_is_refused(formula, words):
    with pytest.raises(cm.FormulaError, match=words):
        model(formula, D[["y", "x", "t", "k", "f", "h", "date"]])


def test_a_condition_on_an_undefined_value_is_not_false():
    with pytest.raises(cm.DataError, match="undefined"):
        model("y ~ I(log(z.1) > 0)")


@pytest.mark.parametrize(
    ("subset", "rows"),
    [
        ("x > 2 & k < 4 | f == 'a'", (D.x > 2) & (D.k < 4) | (D.f == "a")),
        ("!f %in% c('a', 'b')", D.f == "c"),
        ("(x - 5)^2 < 4 && k %% 2 == 0", (abs(D.x - 5) < 2) & (D.k % 2 == 0)),
        ("f in ['a', 'b'] and 2 < `a b` < 3.5", (D.f != "c") & D.t.between(2.0001, 3.4999)),
        ("f != ['a', 'b']", D.f == "c"),
        ("index >= 50 and day.str.startswith('2021-0')", (D.index >= 50) & (D.date.dt.month < 10)),
        ("date < as.Date('01/06/2021', format='%d/%m/%Y')", D.date < "2021-06-01"),
    ],
)
def test_subsets_in_either_spelling(subset, rows):
    assert model("y ~ x", subset=subset).exog[:, 1].tolist() == D.x[rows].tolist()


def test_a_subset_leaves_out_rows_where_it_is_undefined_and_says_so():
    data = D.assign(t=D.t.where(D.k > 0))
    with pytest.warns(cm.DataWarning, match="missing value in 20 rows"):
        assert len(model("y ~ x", data, subset="!(t > 2)").endog) == (data.t <= 2).sum()
    assert len(model("y ~ x", data, subset="is.na(t) | t > 2").endog) == (~(data.t <= 2)).sum()


FACTORS = st.sampled_from(["a", "b", "c", "`d e`", "log(x+1)", "C(f, Sum)", "{x*2}", "I(x^2)", "."])
SIDES = st.recursive(
    FACTORS,
    lambda inner: (
        st.builds("({})".format, inner)
        | st.builds("({})**2".format, inner)
        | st.builds("{}{}{}".format, inner, st.sampled_from([" + ", " + ", ":", "*", "/"]), inner)
    ),
    max_leaves=7,
)


@settings(max_examples=300)
@given(SIDES, st.sampled_from(["", " - 1", " + 0", " + (a|g/h)", " + (0 + b||g)"]))
def test_terms_have_their_released_names_and_order(side, ending):
    def names(legacy):
        formula = parse(f"y ~ {side}{ending}", ["y", "a", "z"], legacy)
        bars = [([*map(term_name, bar.terms)], term_name(bar.group)) for bar in formula.bars]
        return [*map(term_name, formula.fixed)], bars

    try:
        released = names(legacy=True)
    except cm.FormulaError:
        assume(False)
    try:
        assert names(legacy=False) == released
    except cm.FormulaError as error:
        assert "itself" in str(error)


def test_a_flag_that_r_would_code_twice_is_named():
    with pytest.warns(cm.DataWarning, match=r"C\(flag\)"):
        assert model("y ~ flag/x").exog_names == ["Intercept", "flag", "flag:x"]


def test_new_times_are_read_as_the_fitted_ones_were():
    zoned = D.assign(date=D.date.dt.tz_localize("Asia/Tokyo"))
    made = model("y ~ date", zoned)
    assert encode(made._design, D).matrix.toarray() == pytest.approx(made.exog, abs=1e-9)
    for wrong in (D.date - D.date[0], D.k, D.date.dt.strftime("%d/%m/%Y")):
        with pytest.raises(cm.DataError, match="date"):
            encode(made._design, D.assign(date=wrong))
    with pytest.raises(cm.DataError, match="x held float64"):
        encode(model("y ~ x")._design, D.assign(x=D.date))
