import numpy as np
import pandas as pd
import pytest

import countmix as cm

ROW = np.arange(120)
DATE = pd.Series(pd.Timestamp("2021-01-20") + pd.to_timedelta(ROW % 40, "D"))
D = pd.DataFrame(
    {
        "y": np.random.default_rng(1).poisson(np.exp(1 + 0.04 * (ROW % 40))),
        "age": ROW % 40,
        "date": DATE,
        "day": DATE.dt.strftime("%Y-%m-%d"),
        "f": np.array(["lo", "mid", "hi"])[ROW % 3],
        "h": np.array(["u", "v"])[ROW % 2],
        "m": np.array([2, 10, 30])[ROW % 3],
    }
)
ORDERED = "ordered(f, levels=c('lo', 'mid', 'hi'))"


def fit(formula, data=D):
    with pytest.warns(cm.ConvergenceWarning):
        return cm.fit(formula, data, transform="log", chains=1, draws=30, warmup=30, seed=1)


@pytest.mark.parametrize(
    ("code", "right"),
    [
        (f"I({ORDERED} > 'lo')", D.f != "lo"),
        (f"I('mid' >= {ORDERED})", D.f != "hi"),
        ("as.numeric(relevel(factor(h), 'v'))", np.where(D.h == "v", 1, 2)),
        ("as.numeric(relevel(factor(m), '10'))", D.m.map({10: 1, 2: 2, 30: 3})),
        ("I(factor(m) == '10')", D.m == 10),
        ("I(factor(m) %in% c('2', '30'))", D.m != 10),
        ("I(day >= as.Date('2021-02-01'))", DATE >= "2021-02-01"),
        ("cut(date, as.Date(c('2021-01-20', '2021-02-01', '2021-04-01')))", DATE >= "2021-02-01"),
        ("cut(day, c('2021-01-20', '2021-02-01', '2021-04-01'))", DATE >= "2021-02-01"),
    ],
)
def test_values_are_those_of_r(code, right):
    np.testing.assert_array_equal(cm.CountMix.from_formula(f"y ~ {code}", D).exog[:, 1], right)


def test_intervals_of_dates_are_named_by_their_first_day():
    assert cm.CountMix.from_formula("y ~ cut(date, 2)", D).exog_names[1].endswith("[T.2021-02-09]")


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        (f"I({ORDERED} > 'top')", "not among the levels"),
        ("I((m > 2) == 'TRUE')", "without quotes"),
        ("cut(date, 'month')", "number of intervals"),
    ],
)
def test_refusals(code, cause):
    with pytest.raises(cm.FormulaError, match=cause):
        cm.CountMix.from_formula(f"y ~ {code}", D)


@pytest.mark.parametrize(
    ("code", "days"),
    [("round(age)", 40), ("as.Date(date)", 40), ("as.Date(day)", 40), ("as.Date(day)", 20)],
)
def test_code_that_changes_no_observed_value_keeps_the_slope(code, days):
    coded, plain = (
        fit(f"y ~ {term}", D[D.age < days]).effects(contrast="difference") for term in (code, "age")
    )
    np.testing.assert_allclose(coded.estimate, plain.estimate, rtol=0.01)


def test_an_empty_cell_of_an_interaction_is_nan():
    results = fit("y ~ interaction(f, h)", D.query("f != 'mid' or h != 'v'"))
    with pytest.warns(cm.DataWarning, match="cannot estimate"):
        predicted = results.predict({"f": ["mid", "lo"], "h": ["v", "v"]})
    assert predicted.isna().tolist() == [True, False]
    with pytest.warns(cm.DataWarning, match="No average effect"):
        effects = results.effects(contrast="ratio").set_index("contrast").estimate
    assert effects.isna().to_dict() == {"lo vs hi": False, "mid vs hi": True, "v vs u": True}
    with pytest.raises(cm.DataError, match="did not see"):
        results.predict({"f": ["top"], "h": ["v"]})
