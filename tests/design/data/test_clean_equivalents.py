"""Messy input that must reach the sampler exactly as clean data does."""

import functools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import countmix as cm
from countmix.design.assemble import assemble
from tests.conftest import short_fit

CLEAN = cm.datasets.load("ovary").rename(columns={"follicles": "y", "time": "x"})
CLEAN = (
    CLEAN[CLEAN.visit % 7 != 3]
    .assign(arm=lambda d: np.where(d.mare > 5, "new", "control"))
    .reset_index(drop=True)
)
FORMULA = "y ~ x + arm + (1|mare) + ar1(visit|mare)"
START = pd.Timestamp("2021-03-14")


def sampler_input(data, formula=FORMULA, **options):
    arrays = assemble(cm.CountMix.from_formula(formula, data, **options)._design)
    lags = [] if arrays.residual.lags is None else np.minimum(arrays.residual.lags, 1e9)
    parts = [
        arrays.cells[arrays.cell].toarray(),
        arrays.residual.counts,
        arrays.residual.exposure,
        lags,
    ]
    parts += [arrays.fixed_mean, arrays.fixed_precision, *(g.level for g in arrays.groupings)]
    return np.concatenate([np.ravel(part) for part in parts])


SAME = {
    "shuffled": CLEAN.sample(frac=1, random_state=0),
    "repeated index": CLEAN.set_axis([0] * len(CLEAN)),
    "text index": CLEAN.set_axis([f"r{k}" for k in CLEAN.index]),
    "multi-level index": CLEAN.set_index(["mare", "visit"], drop=False),
    "groups only in the index": CLEAN.set_index(["mare", "visit"]),
    **{
        f"counts as {kind}": CLEAN.astype({"y": kind})
        for kind in (float, "Int64", "uint8", "int32[pyarrow]", object)
    },
    "float labels": CLEAN.assign(mare=CLEAN.mare + 0.5),
    "text labels": CLEAN.assign(mare=CLEAN.mare.map("m{:02}".format)),
    "mixed labels": CLEAN.assign(mare=[m if m < 10 else f"m{m}" for m in CLEAN.mare]),
    "unused group levels": CLEAN.assign(mare=pd.Categorical(CLEAN.mare, range(30))),
    **{
        f"factor as {kind}": CLEAN.astype({"arm": kind})
        for kind in (object, "string", "string[pyarrow]", "category")
    },
    "unused factor levels": CLEAN.assign(arm=pd.Categorical(CLEAN.arm, ["none", "control", "new"])),
    "dates": CLEAN.assign(visit=START + pd.to_timedelta(CLEAN.visit, "D")),
    "date objects": CLEAN.assign(visit=(START + pd.to_timedelta(CLEAN.visit, "D")).dt.date),
    "across summer time": CLEAN.assign(
        visit=(START + pd.to_timedelta(CLEAN.visit, "D")).dt.tz_localize("Europe/Rome")
    ),
    "months": CLEAN.assign(visit=[START + pd.DateOffset(months=k) for k in CLEAN.visit]),
    "periods": CLEAN.assign(visit=[pd.Period("2020Q1") + k for k in CLEAN.visit]),
    "timedeltas": CLEAN.assign(visit=pd.to_timedelta(CLEAN.visit, "h")),
    "ordered times": CLEAN.assign(
        visit=pd.Categorical(
            CLEAN.visit.map("v{}".format), [f"v{k}" for k in range(40)], ordered=True
        )
    ),
    "a huge unit": CLEAN.assign(x=CLEAN.x * 1e6 + 1e9),
    "polars": pl.from_pandas(CLEAN),
    "arrow": pa.Table.from_pandas(CLEAN),
    "dict": {name: CLEAN[name].to_numpy() for name in CLEAN},
}


@pytest.mark.parametrize("name", SAME)
def test_data(name):
    assert sampler_input(SAME[name]) == pytest.approx(sampler_input(CLEAN), abs=1e-8)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [
        ("día 1", "`día 1`"),
        ("a b", "Q('a b')"),
        ("a.b", "a.b"),
        *((name, name) for name in ("C", "bs", "s", "time", "power")),
    ],
)
def test_names(name, spelling):
    found = sampler_input(
        CLEAN.rename(columns={"x": name}), f"y ~ bs({spelling}) + C(arm) + (1|C(mare))"
    )
    assert found == pytest.approx(sampler_input(CLEAN, "y ~ bs(x) + arm + (1|mare)"))


def doubled(values):
    return 2 * values


@pytest.mark.parametrize(
    ("typed", "column"),
    [
        ("log(visit)", np.log(CLEAN.visit)),
        ("np.log(visit)", np.log(CLEAN.visit)),
        ("sqrt(visit)", np.sqrt(CLEAN.visit)),
        ("exp(x)", np.exp(CLEAN.x)),
        ("scale(x)", CLEAN.x),
        ("poly(x, 1)", CLEAN.x),
        ("I(visit^2)", CLEAN.visit**2),
        ("doubled(x)", CLEAN.x),
        ("factor(mare)", CLEAN.mare.astype("category")),
    ],
)
def test_functions(typed, column):
    ending = " + ar1(visit|mare)"
    assert sampler_input(CLEAN, f"y ~ {typed}{ending}") == pytest.approx(
        sampler_input(CLEAN.assign(v=column), f"y ~ v{ending}")
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"exposure": "visit"}),
        ("y ~ x", {"exposure": CLEAN.visit.to_numpy()}),
        ("y ~ x", {"offset": np.log(CLEAN.visit)}),
        ("y ~ x + offset(np.log(visit))", {}),
    ],
)
def test_spellings_of_exposure(formula, options):
    assert sampler_input(CLEAN, formula, **options) == pytest.approx(
        sampler_input(CLEAN, "y ~ x + offset(log(visit))")
    )


@pytest.mark.parametrize("subset", ["visit > 4", CLEAN.visit > 4, CLEAN.index[CLEAN.visit > 4]])
def test_subsets(subset):
    assert sampler_input(CLEAN, subset=subset) == pytest.approx(
        sampler_input(CLEAN[CLEAN.visit > 4])
    )


def test_boolean_counts():
    assert sampler_input(CLEAN.assign(y=CLEAN.y > 9)) == pytest.approx(
        sampler_input(CLEAN.assign(y=1 * (CLEAN.y > 9)))
    )


def test_a_given_order_of_levels_is_kept():
    data = CLEAN.assign(arm=pd.Categorical(CLEAN.arm, ["new", "control"]))
    assert cm.CountMix.from_formula("y ~ arm", data).exog_names == ["Intercept", "arm[T.control]"]


def test_by_is_always_labels_and_brings_its_levels():
    plain = sampler_input(CLEAN, "y ~ bs(x, by=mare)")
    assert plain == pytest.approx(sampler_input(CLEAN, "y ~ C(mare) + s(x, by=mare)"))


def test_the_users_data_is_left_alone():
    data = CLEAN.copy()
    fit = short_fit(FORMULA, data, exposure=np.ones(len(data)))
    fitted = fit.predict(data, exposure=1)
    assert data.equals(CLEAN)
    data.loc[:, "x"] = 0.0
    assert fit.fittedvalues.to_numpy() == pytest.approx(fitted.to_numpy())


@functools.cache
def clean_fit(link):
    return short_fit(FORMULA, CLEAN, link=link)


@settings(max_examples=6)
@given(st.integers(0, 99), st.floats(1e-3, 1e6), st.floats(-1e6, 1e6))
def test_order_labels_and_units_leave_the_posterior_alone(link, seed, unit, shift):
    labels = np.random.default_rng(seed).permutation(12)
    changed = CLEAN.assign(x=CLEAN.x * unit + shift, mare=labels[CLEAN.mare]).sample(
        frac=1, random_state=seed
    )
    base = clean_fit(link)
    fit = short_fit(FORMULA, changed, link=link)
    for name, scale in {"x": unit, "arm[T.new]": 1, "ar1(rho)": 1, "transform(power)": 1}.items():
        error = np.hypot(base.diagnostics.mcse[name], scale * fit.diagnostics.mcse[name])
        assert abs(scale * fit.draws[name].mean() - base.draws[name].mean()) < 4.5 * error
