"""`ar1(time | group)`: the order of the rows, and the lags between them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.labels import Groups
from countmix.design.evaluation.rows import Frame
from countmix.errors import DataError
from countmix.families.family import Parameter, Range
from countmix.formula.terms import Serial, term_name
from countmix.priors import Beta


def _calendar_unit(times: pd.Series) -> str:
    """Months and local days vary in length, but are whole steps where the data follows them."""
    if isinstance(times.dtype, pd.PeriodDtype):
        return "period"
    if times.dtype.kind != "M":
        return "day" if times.dtype.kind == "m" else ""
    if times.dt.time.nunique() > 1:
        return "day"
    return "month" if times.dt.day.nunique() == 1 or times.dt.is_month_end.all() else "local day"


class Series:
    """Lags are counted in the most common step between neighbours."""

    def __init__(self, term: Serial, rows: Frame) -> None:
        self.time = term.time
        self.factors = [factor.unlabelled() for factor in term.group]
        within = f"|{term_name(tuple(self.factors))}" if term.group else ""
        self.name = f"ar1({self.time.name}{within})"
        self.expressions = (self.time, *self.factors)
        labels = [rows.labels(factor) for factor in self.factors]
        self.groups = Groups([f.name for f in self.factors], labels, rows.notes) if labels else None
        times = rows.series(self.time)
        self.unit = _calendar_unit(times)
        self._dtype = times.dtype
        self.step = 1.0
        series, times = self.locate(rows)
        order, gaps = arrange(series, times)
        repeated = np.zeros(len(rows), bool)
        repeated[order] = gaps == 0
        mend = (
            "Give each series its own group, as in ar1(time|subject:arm), or sum the repeated rows."
        )
        table.refuse(
            repeated,
            rows.index,
            f"{self.name}: a series repeats a {self.time.name}",
            rows.series(self.time),
            mend,
        )
        gaps = gaps[np.isfinite(gaps)]
        if not len(gaps):
            raise DataError(
                f"{self.name}: no series has two rows, so there is no correlation to estimate."
            )
        rounded = np.log(gaps).round(5)
        values, counts = np.unique(rounded, return_counts=True)
        common = gaps[rounded == values[counts.argmax()]]
        # Where no step is common, the most common would be an accident.
        self.step = float(np.median(common if len(common) > max(1, len(gaps) // 50) else gaps))
        self.whole = bool(is_whole(gaps / self.step).all())

    def correlation(self) -> Parameter:
        """The correlation at a lag of one, which may be negative only if all lags are whole."""
        valid = Range(-1.0 if self.whole else 0.0, 1.0)
        return Parameter(
            name="ar1(rho)",
            key="rho",
            default_prior=Beta(1, 1),
            valid=valid,
            density=lambda prior: prior._density(valid.low, valid.high),
        )

    def describe(self) -> str:
        """The step, in words."""
        unit = self.unit.replace("local ", "")
        if unit and self.step != 1:
            unit += "s"
        step = f"{self.step:.4g} {unit}".strip()
        return f"step {step}" + ("" if self.whole else ", continuous time")

    def member(self, rows: Frame) -> np.ndarray:
        """Each row's series; negative if new."""
        if not self.groups:
            return np.zeros(len(rows), np.int64)
        return self.groups.find([rows.labels(factor) for factor in self.factors])

    def locate(self, rows: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Each row's series (negative if new), and its time in steps."""
        series = self.member(rows)
        times = rows.series(self.time)
        if bool(self.unit) != table.is_time(times):
            raise DataError(
                f"{self.time.name} held {self._dtype} at the fit, but now holds {times.dtype}."
            )
        if self.unit == "period":
            times = pd.Series(times.astype(self._dtype).array.asi8)
        elif self.unit in ("month", "local day"):
            if times.dt.tz is not None:
                times = times.dt.tz_convert(getattr(self._dtype, "tz", None)).dt.tz_localize(None)
            if self.unit == "month":
                times = times.dt.year * 12 + times.dt.month
        return series, rows.numbers(self.time, times) / self.step

    def snap(self, lags: np.ndarray) -> np.ndarray:
        """Lags as the model uses them. A negative rho has no meaning between whole steps."""
        if not self.whole:
            return np.maximum(lags, 1e-9)
        if not is_whole(lags[np.isfinite(lags) & (lags > 0)]).all():
            raise DataError(
                f"{self.name} was fitted at whole steps ({self.describe()}); new times "
                "must keep to them."
            )
        return lags.round()


def is_whole(lags: np.ndarray) -> np.ndarray:
    """Whether lags are positive whole numbers, allowing for times stored to a few digits."""
    return (np.abs(lags - lags.round()) < 1e-3) & (lags > 0.5)


def arrange(series: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order by series and time, and in that order each row's lag; infinite at a series' start."""
    order = np.lexsort((times, series))
    lags = np.diff(times[order], prepend=-np.inf)
    lags[1:][np.diff(series[order]) != 0] = np.inf
    return order, lags
