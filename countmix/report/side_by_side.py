"""The coefficients of several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import whole_number
from countmix.posterior.draws.intervals import describe_coefficients, tails
from countmix.report.scales import scale_of, set_apart
from countmix.report.tables import Summary, Table, number


def _zero_part(fit: Any) -> dict[str, np.ndarray]:
    return fit._posterior.groups.get("zero", {}) if hasattr(fit, "_posterior") else {}


def _column(fit: Any, alpha: float | None, digits: int) -> dict[str, tuple[str, str]]:
    if not all(hasattr(fit, name) for name in ("params", "bse", "conf_int", "model")):
        raise TypeError(f"table takes countmix and statsmodels results, not {type(fit).__name__}.")
    names = fit.params.index if hasattr(fit.params, "index") else fit.model.exog_names
    estimates = np.asarray(fit.params)
    errors = np.asarray(fit.bse if alpha is None else fit.conf_int(alpha))
    if zero := _zero_part(fit):
        more = describe_coefficients(zero, alpha or 0.05)
        names = [*names, *more.index]
        estimates = np.concatenate([estimates, more.estimate])
        shown = more.std_err if alpha is None else more[["conf_low", "conf_high"]]
        errors = np.concatenate([errors, shown])
    if alpha is None:
        below = [f"({number(se, digits)})" for se in errors]
    else:
        below = [f"[{number(low, digits)}, {number(high, digits)}]" for low, high in errors]
    return {
        str(name): (number(value, digits), text)
        for name, value, text in zip(names, estimates, below, strict=True)
    }


def _description(model: Any) -> dict[str, str]:
    """The rows that say what was fitted. Each is short, so that columns stay narrow."""
    found = {"Model": type(getattr(model, "family", model)).__name__, "Family": "", "Zeros": ""}
    if hasattr(model, "_design"):
        options = model._design.options
        found["Family"] = options.family
        if options.zero_option:
            found["Zeros"] = options.zero_option.removeprefix("zero_")
        elif options.lower:
            found["Zeros"] = f"lower={options.lower}"
    return found


def _inference(fit: Any) -> str:
    if not hasattr(fit, "_posterior"):
        return ""
    return "robust" if fit.robust else "posterior"


def _observations(model: Any) -> int:
    if hasattr(model, "_design"):
        return int(model._design.rows.observations)
    frequency = getattr(model, "freq_weights", None)
    return len(model.endog) if frequency is None else round(np.sum(frequency))


def side_by_side(
    fits: Sequence[Any] | Mapping[str, Any], alpha: float | None, digits: int
) -> Summary:
    """An estimate above its standard error or interval, for each fit."""
    whole_number("digits", digits, 0, 12)
    if alpha is not None:
        tails(alpha)
    if not isinstance(fits, Mapping):
        fits = {
            f"({k + 1})": fit
            for k, fit in enumerate(fits if isinstance(fits, Sequence) else [fits])
        }
    if not fits:
        raise ValueError("table needs at least one fit.")
    columns = [_column(fit, alpha, digits) for fit in fits.values()]
    cells = []
    for name in dict.fromkeys(name for column in columns for name in column):
        cells += [
            [label, *(column.get(name, ("", ""))[line] for column in columns)]
            for line, label in enumerate((name, ""))
        ]
    models = [fit.model for fit in fits.values()]
    scales = [scale_of(model) for model in models]
    descriptions = [_description(model) for model in models]
    for label in descriptions[0]:
        entries = [description[label] for description in descriptions]
        if set(entries) - {"", "rounded"}:
            cells.append([label, *entries])
    kinds = [_inference(fit) for fit in fits.values()]
    if "robust" in kinds:
        cells.append(["Inference", *kinds])
    cells.append(["Scale", *(scale.name for scale in scales)])
    cells.append(["Observations", *(str(_observations(model)) for model in models)])
    titles = [str(title) for title in fits]
    apart = set_apart(scales)
    header = [f"{title} *" if mark else title for title, mark in zip(titles, apart, strict=True)]
    below = (
        "Standard errors in parentheses"
        if alpha is None
        else f"{100 * (1 - alpha):g}% intervals in brackets"
    )
    unless = ", unless marked robust" if "robust" in kinds else ""
    notes = [f"{below}; countmix's are posterior{unless}."]
    if any(map(_zero_part, fits.values())):
        notes.append(
            "zero() terms are log odds of a zero; such a fit's other terms are of its count part."
        )
    if any(apart):
        notes.append(
            "The scales differ: the coefficients in a column marked * cannot be "
            "compared in size with those of the unmarked columns."
        )
    frame = pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], titles)
    return Summary("", [Table("", frame, ["", *header], cells, notes)])
