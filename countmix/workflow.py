"""Functions over whole fits: loading, comparing, tabulating, and fitting many."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from countmix.design import intake
from countmix.design.data import table as frames
from countmix.design.design import Design
from countmix.design.source import Source
from countmix.errors import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FormulaError,
    few,
    suggestion,
    warn,
)
from countmix.model import RUN_OPTIONS, CountMix, callers_names, split_options
from countmix.native.numerics.algebra import one_blas_thread
from countmix.native.threads import in_turn
from countmix.posterior.checks.balance import misfits
from countmix.posterior.checks.scores import Score, rank
from countmix.posterior.draws import diagnostics
from countmix.posterior.draws.fitting import (
    check_resources,
    checked_length,
    checked_run,
    fit_design,
)
from countmix.posterior.draws.intervals import describe, describe_coefficients, tails
from countmix.posterior.draws.seeds import derived_seed
from countmix.posterior.draws.stopping import shortfall
from countmix.posterior.effects.grid import as_names
from countmix.posterior.predict.undescribed import undescribed_notes
from countmix.report.side_by_side import side_by_side
from countmix.report.tables import Summary
from countmix.results import CountMixResults
from countmix.sampler.run.chain import Run
from countmix.sampler.run.parallel import run_tasks
from countmix.storage import archive

_COLUMNS = (
    "term",
    "estimate",
    "std_err",
    "conf_low",
    "conf_high",
    "r_hat",
    "ess_bulk",
    "nobs",
    "warning",
    "error",
    "robust",
)
_SUBJECTS: dict[type[Warning], str] = {DataWarning: "their data", ConvergenceWarning: "convergence"}


@in_turn()
def load(
    path: str | os.PathLike, *, functions: Mapping[str, Callable] | None = None
) -> CountMixResults:
    """Open a fit that `save` wrote. No code from the file is run.

    Args:
        path: The file.
        functions: Your own functions that the formula calls, by name.
    """
    with one_blas_thread():
        posterior = archive.load(path, functions or {})
    model = CountMix.__new__(CountMix)
    model._design = posterior.design
    return CountMixResults(model, posterior)


@in_turn()
def compare(fits: Mapping[Any, CountMixResults | Score]) -> pd.DataFrame:
    """Rank fits of the same data, best first, by `loo()` or by scores that you pass instead.

    `elpd_diff` is each fit's shortfall from the best, and `se_diff` its standard error.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(fit, CountMixResults | Score) for fit in fits.values())
    ):
        raise TypeError("compare takes a dict from names to countmix fits or their scores.")
    return rank({name: fit if isinstance(fit, Score) else fit.loo() for name, fit in fits.items()})


@in_turn()
def table(
    fits: Sequence[Any] | Mapping[str, Any], *, alpha: float | None = None, digits: int = 3
) -> Summary:
    """Set the coefficients of countmix and statsmodels fits side by side.

    Args:
        fits: A list of results, or a dict of them by column title.
        alpha: Show intervals of probability `1 - alpha` in place of standard errors.
        digits: Decimal places.
    """
    return side_by_side(fits, alpha, digits)


class _Outcome(NamedTuple):
    """One fit's rows of the result, and the kinds of warning that `fit` would have given."""

    rows: pd.DataFrame
    warned: list[type[Warning]]


def _fit_one(source: Source, run: Run, ess: int | None, alpha: float) -> _Outcome:
    with one_blas_thread():
        design = Design(source)
    posterior = fit_design(design, run, ess, cores=1, progress=False)
    watched = diagnostics.watched(posterior)
    found = describe(posterior.scalars, alpha)
    found.update(describe_coefficients(posterior.groups["fixed"], alpha))
    concerns = shortfall(posterior, ess) + diagnostics.concerns(posterior, watched)
    of_fit = undescribed_notes(posterior) + misfits(posterior)
    rows = found.join(watched).rename_axis("term").reset_index()
    rows = rows.assign(
        nobs=design.rows.observations,
        warning=" ".join(design.notes + concerns + of_fit) or None,
        robust=posterior.robustness is not None,
    )
    said = {DataWarning: design.notes + of_fit, ConvergenceWarning: concerns}
    return _Outcome(rows, [kind for kind, messages in said.items() if messages])


@in_turn()
def fit_many(
    formula: str,
    data: Any,
    responses: Sequence[str] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """Fit one design to many responses, to each group of rows, or both.

    Returns a tidy frame with a row for each fit and parameter. A fit that fails has one row, with
    the reason in `error`; each fit's warnings are in `warning`, and `robust` is as on results.

    Args:
        formula: With `responses`, only the right side, such as `"~ arm + (1|subject)"`. A `.`
            leaves out the responses and the columns of `by`.
        data: As in `fit`.
        responses: The columns to use as the response in turn.
        by: Columns whose every combination gets its own fit.
        alpha: One minus the intervals' probability.
        **options: As in `fit`. `cores` and `executor` spread the fits, not their chains.
    """
    tails(alpha)
    model_options, run_options = split_options(options)
    defaults = CountMix.fit.__kwdefaults__ or {}
    settings = {name: defaults[name] for name in RUN_OPTIONS} | run_options
    resources = {name: settings.pop(name) for name in ("cores", "progress", "executor")}
    check_resources(**resources)
    draws, ess = checked_length(settings.pop("draws"), settings.pop("ess"))
    run = checked_run(draws, **settings)
    frame = frames.as_frame(data)
    groups = list(dict.fromkeys(as_names(by)))
    names = as_names(responses)
    if not names and not groups:
        raise ValueError("fit_many needs responses=, by=, or both.")
    for name in set(groups + names) - set(frame.columns):
        raise DataError(
            f"There is no column {name!r} in the data. {suggestion(name, frame.columns)}"
        )
    if names and not formula.lstrip().startswith("~"):
        raise FormulaError(
            f"With responses=, give only the right side, as in '~ x + (1|g)', not {formula!r}."
        )
    titles = _group_titles(groups, ["response", *_COLUMNS] if names else _COLUMNS)
    outside_dot = frozenset(names + groups)
    keys: list[dict] = []
    tasks: list[tuple] = []
    for name in names or [None]:  # type: ignore[list-item]
        whole = f"`{name}` {formula}" if name else formula
        source = intake.gather(
            whole, frame, callers_names(), outside_dot=outside_dot, **model_options
        )
        portable = intake.trimmed(source)
        response = {"response": name} if name else {}
        for labels, rows in _parts(source.data, groups):
            keys.append(response | dict(zip(titles, labels, strict=True)))
            part = replace(portable, data=portable.data.iloc[rows])
            own_run = replace(run, seed=derived_seed(run.seed, len(tasks)))
            tasks.append((part, own_run, ess, alpha))
    return _tidy(keys, run_tasks(_fit_one, tasks, "fits", **resources))


def _group_titles(groups: list[str], taken: Sequence[str]) -> list[str]:
    """The names of the `by` columns in the result, where its own columns keep theirs."""
    titles = []
    for name in groups:
        title = name
        while title in taken or (title != name and title in groups):
            title = f"by_{title}"
        if title != name:
            warn(f"The result has its own column {name!r}, so by={name!r} is shown as {title!r}.")
        titles.append(title)
    return titles


def _parts(data: pd.DataFrame, groups: list[str]) -> Iterator[tuple[list, Any]]:
    """Each combination of the groups' labels, and the positions of its rows."""
    if not groups:
        yield [], slice(None)
        return
    columns = frames.detached(data[groups], groups).reset_index(drop=True)
    # Beside a NaN, whole labels would become floats in the result.
    gaps = [pd.NA if dtype.kind in "biuO" else None for dtype in columns.dtypes]
    for key, rows in columns.groupby(groups, observed=True, dropna=False):
        labels = [gap if pd.isna(label) else label for label, gap in zip(key, gaps, strict=True)]
        yield labels, rows.index.to_numpy()


def _tidy(keys: list[dict], outcomes: list) -> pd.DataFrame:
    if not keys:
        raise DataError("The data has no rows.")
    records, failed = [], []
    warned: dict[type[Warning], list[str]] = {kind: [] for kind in _SUBJECTS}
    for key, outcome in zip(keys, outcomes, strict=True):
        label = "/".join(map(str, key.values()))
        if isinstance(outcome, BaseException):
            failed.append(label)
            records.append(key | {"error": f"{type(outcome).__name__}: {outcome}"})
        else:
            for kind in outcome.warned:
                warned[kind].append(label)
            records += [key | row for row in outcome.rows.to_dict("records")]
    if failed:
        warn(f"{len(failed)} of {len(keys)} fits failed ({few(failed)}); see the column 'error'.")
    for kind, labels in warned.items():
        if labels:
            warn(
                f"{len(labels)} of {len(keys)} fits gave warnings about {_SUBJECTS[kind]} "
                f"({few(labels)}); see the column 'warning'.",
                kind,
            )
    return pd.DataFrame(records, columns=[*keys[0], *_COLUMNS])
