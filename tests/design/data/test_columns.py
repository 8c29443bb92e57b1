"""Columns keep their values and types, whatever holds them and whatever else is in the table."""

import decimal
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import countmix as cm
from countmix.design.data import foreign, table
from countmix.design.encode import encode
from tests.conftest import short_fit

ROW = np.arange(48)
BASE = pd.DataFrame({"y": np.random.default_rng(0).poisson(4, 48), "x": np.sin(ROW), "g": ROW % 2})
LISTS = {
    "y": BASE.y.tolist(),
    "id": [None, *(2**55 + ROW[1:] % 6).tolist()],
    "k": [None, *(ROW[1:] % 4).tolist()],
    "flag": [None, *(ROW[1:] % 5 < 2).tolist()],
}
MASKED = pd.DataFrame({name: pd.array(values) for name, values in LISTS.items()})
HOLDERS = {
    "masked": MASKED,
    "unsigned": MASKED.astype({"id": "UInt64", "k": "UInt8"}),
    "objects": pd.DataFrame(LISTS, dtype=object),
    "decimals": MASKED.assign(id=[n and decimal.Decimal(n) for n in LISTS["id"]]),
    "Arrow types": pa.table(LISTS).to_pandas(types_mapper=pd.ArrowDtype),
    "lists": LISTS,
    "lists with NaN": {k: [np.nan if v is None else v for v in vs] for k, vs in LISTS.items()},
    "records": pa.table(LISTS).to_pylist(),
    "unaligned series": {k: pd.Series(v[1:], ROW[1:]) for k, v in LISTS.items()} | {"y": BASE.y},
    "polars series": {name: pl.Series(values) for name, values in LISTS.items()},
    "Arrow arrays": {name: pa.array(values) for name, values in LISTS.items()},
    "polars": pl.DataFrame(LISTS),
    "lazy": pl.LazyFrame(LISTS),
    "Arrow": pa.table(LISTS),
    "batch": pa.record_batch(LISTS),
}
FORMULA = "y ~ C(k) + C(flag) + (1|id)"
COMPLETE = pd.DataFrame({name: values[1:] for name, values in LISTS.items()})


def design(formula, data, **options):
    return cm.CountMix.from_formula(formula, data, **options)._design


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_null_changes_no_other_row(holder):
    with pytest.warns(cm.DataWarning, match="Dropped 1 of 48"):
        found = design(FORMULA, HOLDERS[holder])
    clean = design(FORMULA, COMPLETE)
    pd.testing.assert_frame_equal(found.rows.data, clean.rows.data, check_exact=True)
    assert found.fixed.names == clean.fixed.names
    new = encode(clean, HOLDERS[holder]).rows.data
    pd.testing.assert_frame_equal(new, COMPLETE[new.columns], check_exact=True)


@pytest.mark.parametrize("ids", [MASKED.id.array, LISTS["id"], pl.Series(LISTS["id"])])
def test_long_ids_as_groups_of_the_array_interface(ids):
    with pytest.warns(cm.DataWarning, match="Dropped 1 of 48"):
        assert len(cm.CountMix(BASE.y, groups=ids)._design.random[0].groups) == 6


def test_long_ids_in_the_callers_variable_or_past_int64():
    ids = MASKED.id.astype("UInt64") + np.uint64(2**63)
    for data in (BASE, BASE.assign(ids=ids)):
        with pytest.warns(cm.DataWarning, match="Dropped 1 of 48"):
            model = cm.CountMix.from_formula("y ~ (1|ids)", data)
        assert model._design.random[0].groups.labels.tolist() == sorted(set(ids[1:].tolist()))


def test_floats_keep_their_names():
    with pytest.warns(cm.DataWarning, match="Dropped"):
        assert design("y ~ C(k)", MASKED.astype({"k": float})).fixed.names[1] == "C(k)[T.1.0]"


DAYS = pd.Series(pd.Timestamp("2021-03-14") + pd.to_timedelta(ROW // 2, "D"))
TEXT = DAYS.dt.strftime("%Y-%m-%d")


def test_types_survive_saving_and_folds(tmp_path):
    data = pl.DataFrame(LISTS | {"date": TEXT.tolist()})
    with pytest.warns(cm.DataWarning, match="Dropped"):
        fit = short_fit(f"{FORMULA} + bs(date)", data)
    fit.save(tmp_path / "fit")
    loaded = cm.load(tmp_path / "fit")
    pd.testing.assert_frame_equal(loaded._design.rows.data, fit._design.rows.data, check_exact=True)
    for new in (data, MASKED.assign(date=DAYS), MASKED.assign(date=DAYS.dt.date)):
        assert loaded.predict(new)[1:].to_numpy() == pytest.approx(fit.fittedvalues.to_numpy())
    assert loaded.kfold(2, by="id").pointwise.equals(fit.kfold(2, by="id").pointwise)


ODD = pl.DataFrame(BASE.to_dict("list")).with_columns(
    record=pl.struct("x", "y"), items=pl.concat_list("y", "g"), raw=pl.lit(b"\xff")
)


@pytest.mark.parametrize("data", [ODD, ODD.lazy(), ODD.to_arrow(), ODD.to_dict()])
def test_unused_columns_are_not_converted(data, monkeypatch):
    read = []
    convert = foreign._converted
    monkeypatch.setattr(foreign, "_converted", lambda c: read.append(c.name) or convert(c))
    found = design("y ~ x", data, subset="g == 1")
    assert encode(found, data).rows.data.x.tolist() == BASE.x.tolist()
    assert found.counts.tolist() == BASE.y[1::2].tolist()
    assert set(read) == {"x", "y", "g"}


@pytest.mark.parametrize("data", [ODD, ODD.to_arrow(), ODD.to_dict(as_series=False)])
@pytest.mark.parametrize(
    ("term", "name"), [("record", "record"), ("(1|items)", "items"), ("bs(items)", "items")]
)
def test_a_nested_column_is_refused_by_name(data, term, name):
    with pytest.raises(cm.DataError, match=f"{name} holds values, such as lists"):
        design(f"y ~ {term}", data)


def test_arrow_keeps_the_index_and_order_of_a_pandas_frame():
    data = BASE.assign(g=pd.Categorical(np.where(BASE.g, "a", "b"), ["b", "a"])).set_axis(ROW**2)
    found = design("y ~ .", pa.Table.from_pandas(data))
    assert found.fixed.names == ["Intercept", "x", "g[T.a]"]
    assert found.rows.index.equals(data.index)


def test_polars_needs_no_pyarrow():
    script = """
import sys
sys.modules["pyarrow"] = None
import polars as pl
from countmix.design.data import table
data = pl.DataFrame({"n": [1, None], "s": ["b", "a"]}).with_columns(
    e=pl.col("s").cast(pl.Enum(["b", "a"])), d=pl.col("n").cast(pl.Date),
    z=pl.col("n").cast(pl.Datetime("ms", "Europe/Rome")))
frame = table.as_frame(data.lazy())
print(*(table.column(frame, name).dtype.kind for name in frame))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, encoding="locale")
    assert done.stdout.split() == list("iOOMM"), done.stderr


TIMES = {
    "text": TEXT,
    "categories of text": TEXT.astype("category"),
    "text with a clock": TEXT + "T00:00:00",
    "text with a zone": DAYS.dt.tz_localize("UTC").dt.tz_convert("Europe/Rome").astype(str),
    **{unit: DAYS.dt.as_unit(unit) for unit in ("s", "ms", "ns")},
    "date objects": DAYS.dt.date,
    "period objects": DAYS.dt.to_period("D").astype(object),
    "Arrow dates": DAYS.dt.date.astype("date32[pyarrow]"),
}


@pytest.mark.parametrize("name", TIMES)
def test_times_count_in_days(name):
    data = BASE.assign(date=TIMES[name])
    days = 18700 + ROW // 2
    for term in ("bs(date)", "gp(date)", "ar1(date|g)"):
        found = design(f"y ~ {term}", data)
        assert table.days(found.rows.data.date) == pytest.approx(days, abs=1e-9)
    new = encode(found, data[5:9], also=found.series.expressions).rows
    assert np.diff(found.series.locate(new)[1]).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DAYS.dt.strftime("%d/%m/%Y"), "date must be numbers"),
        (TEXT.mask(ROW == 3, "2021-02-30"), "date .* no ISO 8601 date: .*2021-02-30.* in row 3"),
        (TEXT.mask(ROW == 3, "soon"), "date .* no ISO 8601 date: .*soon"),
        (TEXT.mask(ROW == 3, "2021-03-15T00:00Z"), "date gives a time zone for some"),
    ],
)
def test_other_text_is_no_time(text, message):
    with pytest.raises(cm.DataError, match=message):
        design("y ~ bs(date)", BASE.assign(date=text))


@pytest.mark.parametrize(
    "text",
    [
        *(DAYS.dt.strftime(form) for form in ("%Y-%m-%d", "%d/%m/%y", "%b %d, %Y", "%d%b%Y")),
        *(
            [form.format(1234567 * (1 + k // 2)) for k in ROW]
            for form in ("{}%", "${:,.2f}", "{} €", "{:,}")
        ),
    ],
)
def test_text_that_becomes_many_levels(text):
    with pytest.warns(cm.DataWarning, match="v holds .* as text .* 24 levels"):
        design("y ~ v", BASE.assign(v=text))
    assert not design("y ~ C(v)", BASE.assign(v=text)).notes


def test_plain_labels_and_a_few_percentages_are_factors():
    assert not design("y ~ v", BASE.assign(v=[f"{k % 4}%" for k in ROW])).notes
    assert not design("y ~ v", BASE.assign(v=[f"plot {k // 2}" for k in ROW])).notes


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + y", {}),
        ("y ~ log(y + 1)", {}),
        ("y ~ (1|y)", {}),
        ("I(y - g) ~ y + g", {}),
        ("y ~ x", {"dispersion": "~ y"}),
        ("y ~ x", {"exposure": "y"}),
    ],
)
def test_the_response_among_the_predictors(formula, options):
    with pytest.warns(cm.DataWarning, match="The response .* is also among"):
        design(formula, BASE.assign(y=BASE.y + 1), **options)


def test_a_part_of_the_response_may_be_a_predictor():
    assert not design("I(y - g) ~ g", BASE.assign(y=BASE.y + 1)).notes
