"""From what the user passed to complete rows of the columns that the model reads."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeGuard

import numpy as np
import pandas as pd

from countmix.design.data import table
from countmix.design.data.dates import as_times
from countmix.design.evaluation.namespace import Namespace
from countmix.design.evaluation.rows import Frame
from countmix.design.options import Options
from countmix.design.robust_option import cluster_ways, with_robust_settled
from countmix.design.source import Source
from countmix.design.subset import select
from countmix.design.terms.zero_part import parse_zero_part
from countmix.errors import DataError, FormulaError, few, suggestion
from countmix.formula.expression import Expression, dotted_name
from countmix.formula.parse import parse
from countmix.formula.terms import Formula


@dataclass(frozen=True)
class _NarrowSource(Source):
    """A source with columns that the formula may name, but that its `.` does not stand for."""

    outside_dot: frozenset[str] = frozenset()

    def terms(self) -> Formula:
        inside = ~self.data.columns.isin(self.outside_dot)
        return Source.terms(replace(self, data=self.data.loc[:, inside]))


def predictors(formula: Formula) -> list[Expression]:
    """The expressions that the mean depends on, apart from groups and exposure."""
    terms = [*formula.fixed, *(term for bar in formula.bars for term in bar.terms)]
    terms[:0] = [(*smooth.axes, *smooth.by, *smooth.times) for smooth in formula.all_smooths]
    return [factor for term in terms for factor in term]


def structure(formula: Formula) -> list[Expression]:
    """The grouping factors, and the time and groups of the series."""
    serial = [formula.serial.time, *formula.serial.group] if formula.serial else []
    return [*(factor for bar in formula.bars for factor in bar.group), *serial]


def zero_code(zero: Formula | None) -> list[Expression]:
    """The predictors and the grouping factors of any zero part."""
    return [*predictors(zero), *structure(zero)] if zero else []


def _as_column(option: str, value: Any, frame: pd.DataFrame, added: dict[str, Any]) -> str:
    """The name of the column that holds an option's values. A new one is put in `added`."""
    if isinstance(value, str):
        if value not in frame.columns:
            hint = suggestion(value, frame.columns)
            raise DataError(f"{option}={value!r} is not a column. {hint}")
        return value
    if isinstance(value, pd.Series) and value.name in frame and value.equals(frame[value.name]):
        return str(value.name)
    name = f"<second {option}>" if f"<{option}>" in added else f"<{option}>"
    added[name] = table.per_row(option, value, frame.index)
    return name


def _cluster_columns(cluster: Any, frame: pd.DataFrame, added: dict[str, Any]) -> tuple[str, ...]:
    names = []
    for way in cluster_ways(cluster, len(frame)):
        if isinstance(way, str) and way not in frame and way in frame.index.names:
            added[way] = frame.index.get_level_values(way)
            names.append(way)
        else:
            names.append(_as_column("cluster", way, frame, added))
    return tuple(dict.fromkeys(names))


def by_position(options: Mapping[str, Any], *parts: Any) -> dict[str, Any]:
    """If no part of the data has an index, that of an option's Series has nothing to match."""
    columns = [own for part in parts if isinstance(part, Mapping) for own in part.values()]
    if any(isinstance(part, pd.Series | pd.DataFrame) for part in (*parts, *columns)):
        return dict(options)

    def unlabelled(value: Any) -> Any:
        if isinstance(value, pd.Series | pd.DataFrame):
            return value.reset_index(drop=True)
        if isinstance(value, dict):
            return {name: unlabelled(own) for name, own in value.items()}
        is_pair = isinstance(value, list | tuple) and len(value) == 2
        return [unlabelled(own) for own in value] if is_pair else value

    return {name: unlabelled(value) for name, value in options.items()}


def gather(
    formula: str,
    data: Any,
    context: Mapping[str, Any],
    matrix: tuple[str, ...] = (),
    subset: Any = None,
    outside_dot: frozenset[str] = frozenset(),
    **options: Any,
) -> Source:
    """Put everything that has a value for each row into one frame, and take the subset."""
    options = by_position(options | {"subset": subset}, data)
    subset = options.pop("subset")
    frame = table.as_frame(data)
    columns = list(frame.columns)
    dotted = [name for name in columns if name not in outside_dot]
    parsed = parse(formula, dotted)
    for factor in parsed.removed:
        if factor.name not in columns and dotted_name(factor.tree):
            hint = suggestion(factor.name, columns)
            raise FormulaError(f"There is no column {factor.name!r} to take away. {hint}")
    added = {}
    code = [parsed.response, *predictors(parsed), *structure(parsed), *parsed.offsets]
    for option in ("zero_inflation", "hurdle"):
        if isinstance(text := options.get(option), str):
            # Bars are read rightly only once the columns' types are known.
            code += zero_code(parse_zero_part(option, text, replace(parsed, bars=[])))
    for expression in code:
        settings = {
            id(node)
            for word in ast.walk(expression.tree)
            if isinstance(word, ast.keyword)
            for node in ast.walk(word)
        }
        for node in ast.walk(expression.tree):
            name = node.id if isinstance(node, ast.Name) else expression.name
            if name in columns or id(node) in settings:
                continue
            value = context.get(name)
            if name in frame.index.names:
                added[name] = frame.index.get_level_values(name)
            elif isinstance(value, np.ndarray | pd.Series | list) and np.shape(value) == (
                len(frame),
            ):
                added[name] = table.per_row(name, value, frame.index)
    options = with_robust_settled(options)
    for option in ("exposure", "offset", "freq_weights", "sampling_weights"):
        if options.get(option) is not None:
            options[option] = _as_column(option, options[option], frame, added)
    options["cluster"] = _cluster_columns(options["cluster"], frame, added)
    if options.get("priors") is None:
        options["priors"] = {}
    checked = Options(**options)
    in_dot = [name for name in added if name not in checked.bookkeeping]
    if in_dot and parse(formula, [*dotted, *in_dot]) != parsed:
        raise DataError(f"With a '.' in the formula, {few(in_dot)} must be a column of the data.")
    frame = frame.assign(**added)
    if subset is not None:
        frame = frame[select(frame, subset, context)]
    parts = (formula, frame, checked, context, matrix)
    return _NarrowSource(*parts, outside_dot=outside_dot) if outside_dot else Source(*parts)


def with_covariance(design_source: Source, used: pd.Index, cov_type: Any, cov_kwds: Any) -> Source:
    """With the options that statsmodels takes at `fit`. `used` are the rows that were not dropped."""
    options = design_source.options
    if options.cov_type or options.cluster:
        raise ValueError("The model has its own cov_type= or cluster=; give them in one place.")
    given = vars(options) | {"cov_type": cov_type, "cov_kwds": cov_kwds, "cluster": None}
    settled = with_robust_settled(given | {"robust": options.robust is True or "auto"})
    frame, added = design_source.data, dict[str, Any]()
    ways = cluster_ways(settled["cluster"], len(used))
    for k, way in enumerate(ways):
        if isinstance(way, str) and way not in frame:
            raise DataError(
                f"The model keeps only the columns that it uses, and {way!r} is none of them. Give "
                f"the labels themselves, as in cov_kwds={{'groups': data[{way!r}]}}."
            )
        is_unnamed = frame.index.equals(pd.RangeIndex(len(frame)))
        if isinstance(way, pd.Series) and is_unnamed and not way.index.is_monotonic_increasing:
            raise DataError(
                "The index of groups is in another order than the model's rows, which may have had "
                "no index of their own. Give groups.to_numpy(), in the order of those rows."
            )
        if np.ndim(way) == 1 and len(way) == len(used) < len(frame) and frame.index.is_unique:
            labels = pd.Series(table.per_row("cluster", way, used), used)
            ways[k] = labels.reindex(frame.index, fill_value=labels.iloc[0])  # Dropped in any case.
    settled["cluster"] = _cluster_columns(ways or None, frame, added)
    return replace(design_source, data=frame.assign(**added), options=Options(**settled))


def trimmed(source: Source) -> Source:
    """Without the columns and the caller's objects that the model does not use, to send elsewhere."""
    formula = source.terms()
    options = source.options
    namespace = source.namespace()
    dispersion = source.dispersion_terms() or []
    used = namespace.columns(
        [
            formula.response,
            *predictors(formula),
            *structure(formula),
            *formula.offsets,
            *sum(dispersion, ()),
            *zero_code(source.zero_terms()),
        ]
    )
    for smooth in formula.all_smooths:
        for setting in smooth.options.values():
            namespace.setting(setting)
    named = (options.exposure, options.offset, *options.bookkeeping)
    names = [name for name in source.data if name in (*used, *named)]
    return replace(
        source, data=table.detached(source.data[names], names), context=namespace.context
    )


def read_columns(frame: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """The named columns in plain types, indexed by position."""
    return pd.DataFrame(
        {name: table.column(frame, name) for name in names}, index=range(len(frame))
    )


def _reads_a_time(node: ast.AST) -> TypeGuard[ast.Call]:
    if not isinstance(node, ast.Call) or not node.args:
        return False
    if dotted_name(node.func) == "as.Date":
        return len(node.args) == 1 and not node.keywords  # A format may not be ISO 8601's.
    return dotted_name(node.func) in ("ns", "poly", "scale")


def _time_columns(formula: Formula, factors: list[Expression]) -> set[str | None]:
    """The names that stand as the time of a smooth, a basis, `as.Date` or the series."""
    times = [axis.tree for smooth in formula.all_smooths for axis in smooth.axes]
    if formula.serial:
        times.append(formula.serial.time.tree)
    for call in (factor.tree for factor in factors):
        if isinstance(call, ast.Call) and dotted_name(call.func) in ("bs", "s"):
            times += call.args[:1]
    for tree in [*times, *(factor.tree for factor in factors)]:
        times += [call.args[0] for call in ast.walk(tree) if _reads_a_time(call)]
    return set(map(dotted_name, times))


def _response_notes(
    response: Expression, others: list[Expression], namespace: Namespace
) -> list[str]:
    """A part of the response may explain it, as in `I(y - k) ~ k`, but not the whole."""
    own = set(namespace.columns([response]))
    if not own or not own <= set(namespace.columns(others)):
        return []
    where = dict.fromkeys(other.name for other in others if own & set(namespace.columns([other])))
    return [
        f"The response {response.name} is also among the predictors, groups or exposure (in "
        f"{few(where)}), so the model explains the counts by themselves. Remove it there; for a "
        "lagged count, add a column to the data."
    ]


def model_columns(
    source: Source, formula: Formula, namespace: Namespace, factors: list[Expression]
) -> pd.DataFrame:
    """The columns that the model reads. `factors` are the predictors and the offsets.

    Warnings about the choice of columns go with them to `complete_rows`, in `attrs`.
    """
    others = [*factors, *structure(formula), *zero_code(source.zero_terms())]
    weights = [Expression.column(name) for name in source.options.bookkeeping]
    data = read_columns(source.data, namespace.columns([formula.response, *others, *weights]))
    times = _time_columns(formula, factors)
    for name in data.columns:
        if name in times:
            data[name] = as_times(data[name], source.data.index)
        if source.legacy and source.data[name].dtype == object and data[name].dtype == "Int64":
            data[name] = data[name].astype(object)  # Code saw long ids with gaps as objects.
    data.attrs["notes"] = _response_notes(formula.response, others, namespace)
    return data


def complete_rows(namespace: Namespace, data: pd.DataFrame, index: pd.Index, missing: str) -> Frame:
    """Drop, with a note, the rows that miss a value."""
    rows = Frame(namespace, data, index)
    rows.notes += data.attrs.pop("notes", [])
    gaps = data.isna()
    incomplete = gaps.any(axis=1).to_numpy()
    if incomplete.any():
        where = ", ".join(f"{name} ({count})" for name, count in gaps.sum().items() if count)
        if missing == "raise":
            table.refuse(
                incomplete,
                index,
                f"Values are missing in {where}",
                mend="Pass missing='drop' to drop them.",
            )
        if incomplete.all():
            raise DataError(f"No rows are left: every row misses a value, in {where}.")
        rows.notes.append(
            f"Dropped {incomplete.sum()} of {len(rows)} rows with missing values in {where}: rows "
            f"{few(index[incomplete])}."
        )
        rows = rows.where(~incomplete)
    if not len(rows):
        raise DataError("The data has no rows.")
    return rows
