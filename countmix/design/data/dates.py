"""Text that serves as a time."""

from __future__ import annotations

import pandas as pd

from countmix.design.data import table

_DAY = r"\d{4}-\d\d-\d\d"
_CLOCK = r"[T ]\d\d(?::\d\d(?::\d\d(?:\.\d+)?)?)?"
_ZONE = r" ?(?:Z|[+-]\d\d(?::?\d\d)?)"
_ISO = rf"\d{{4}}-\d\d|{_DAY}(?:{_CLOCK}(?:{_ZONE})?)?"


def as_times(values: pd.Series, index: pd.Index) -> pd.Series:
    """ISO 8601 text as dates. A column with no such text is returned as it is."""
    ordered = isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered
    if ordered or not table.is_labels(values):
        return values
    present = values.notna()
    texts = values.astype(object)[present].map(str).astype(object).str.strip()
    written = texts.str.fullmatch(_ISO).astype(bool)
    if not written.any():
        return values
    zones = texts.str.extract(f"{_CLOCK}({_ZONE})$", expand=False)
    times = pd.to_datetime(
        texts.where(written), format="ISO8601", errors="coerce", utc=zones.nunique(dropna=False) > 1
    )
    table.refuse(
        times.isna().to_numpy(),
        index[present.to_numpy()],
        f"{values.name} serves as a time, but holds text that is no ISO 8601 date",
        texts,
        "Write dates as 2021-03-14, and leave unknown ones missing.",
    )
    table.refuse(
        zones.isna().to_numpy() & zones.notna().any(),
        index[present.to_numpy()],
        f"{values.name} gives a time zone for some times, but not for",
        texts,
        "Give one for all or for none.",
    )
    return times.reindex(values.index)
