"""`compare` pairs the rows of two fits, or says why it cannot."""

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from tests.conftest import short_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*[Dd]ropped:countmix.DataWarning")

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {"x": RNG.normal(size=60), "y": np.sort(RNG.poisson(3, 60)), "other": RNG.poisson(3, 60)}
)


def score(data, formula="y ~ x"):
    return short_fit(formula, data, family="poisson", chains=1, draws=400).loo()


def with_gap(row):
    return DATA.assign(x=DATA.x.mask(DATA.index == row))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (DATA, DATA.sort_values("x", ignore_index=True), "same rows in another order"),
        (DATA, DATA.sort_values(["y", "x"], ignore_index=True), "same rows in another order"),
        (DATA, DATA.sort_values("x").set_axis([0, 1] * 30), "another order.*duplicates"),
        (DATA, DATA.set_axis(range(1, 61)), r"another index \(1, 2, 3, ... against 0, 1, 2"),
        (DATA, DATA.set_index(["other", "x"], drop=False), "another index"),
        (DATA, with_gap(7), r"\(59 and 60\). Only 'first' has the rows labelled 7\..*missing"),
        (with_gap(0), with_gap(59), "'second' has the rows labelled 0.*'first'.* labelled 59"),
        (DATA, DATA.assign(y=DATA.y + (DATA.index == 4)), "other values in 1 of the 60 rows: 4"),
    ],
)
def test_the_refusal_names_the_cause(first, second, cause):
    with pytest.raises(cm.DataError, match=cause):
        cm.compare({"first": score(first), "second": score(second)})


def test_another_response_is_named():
    with pytest.raises(cm.DataError, match="responses are 'other' and 'y'"):
        cm.compare({"first": score(DATA), "second": score(DATA, "other ~ x")})


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (DATA.sort_values("x"), "y ~ x"),
        (DATA.assign(x=DATA.x**2), "y ~ x"),
        (DATA.assign(x=DATA.x.to_numpy()[::-1]), "y ~ x"),
        (DATA.rename(columns={"y": "count"}), "count ~ 1"),
    ],
    ids=["sorted", "a recoded predictor", "a permuted predictor", "a renamed response"],
)
def test_the_same_rows_are_paired_by_their_labels(data, formula):
    first, second = score(DATA), score(data, formula)
    gaps = first.pointwise - second.pointwise
    table = cm.compare({"first": first, "second": second})
    assert table.se_diff.max() == pytest.approx(np.sqrt(len(gaps) * gaps.var()))
