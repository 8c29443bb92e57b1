"""The coefficients of several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import whole_number
from countmix.posterior.draws.intervals import tails
from countmix.report.scales import scale_of, set_apart
from countmix.report.tables import Summary, Table, number


def _column(fit: Any, alpha: float | None, digits: int) -> dict[str, tuple[str, str]]:
    if not all(hasattr(fit, name) for name in ("params", "bse", "conf_int", "model")):
        raise TypeError(f"table takes countmix and statsmodels results, not {type(fit).__name__}.")
    names = fit.params.index if hasattr(fit.params, "index") else fit.model.exog_names
    if alpha is None:
        below = [f"({number(se, digits)})" for se in np.asarray(fit.bse)]
    else:
        below = [
            f"[{number(low, digits)}, {number(high, digits)}]"
            for low, high in np.asarray(fit.conf_int(alpha))
        ]
    return {
        str(name): (number(value, digits), text)
        for name, value, text in zip(names, np.asarray(fit.params), below, strict=True)
    }


def _model_name(model: Any) -> str:
    name = type(getattr(model, "family", model)).__name__
    if hasattr(model, "_design") and (family := model._design.options.family) != "rounded":
        return f"{name}, {family}"
    return name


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
    cells.append(["Model", *map(_model_name, models)])
    cells.append(["Scale", *(scale.name for scale in scales)])
    cells.append(["Observations", *(str(len(model.endog)) for model in models)])
    titles = [str(title) for title in fits]
    apart = set_apart(scales)
    header = [f"{title} *" if mark else title for title, mark in zip(titles, apart, strict=True)]
    below = (
        "Standard errors in parentheses"
        if alpha is None
        else f"{100 * (1 - alpha):g}% intervals in brackets"
    )
    notes = [f"{below}; countmix's are posterior."]
    if any(apart):
        notes.append(
            "The scales differ: the coefficients in a column marked * cannot be "
            "compared in size with those of the unmarked columns."
        )
    frame = pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], titles)
    return Summary("", [Table("", frame, ["", *header], cells, notes)])
