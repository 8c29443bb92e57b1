"""The coefficients of several fits in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from countmix.errors import whole_number
from countmix.posterior.draws.intervals import tails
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
    cells.append(["Model", *(type(getattr(model, "family", model)).__name__ for model in models)])
    cells.append(
        [
            "Scale",
            *(
                model._design.family.scale_name if hasattr(model, "_design") else ""
                for model in models
            ),
        ]
    )
    cells.append(["Observations", *(str(len(model.endog)) for model in models)])
    header = ["", *map(str, fits)]
    note = (
        "Standard errors in parentheses"
        if alpha is None
        else f"{100 * (1 - alpha):g}% intervals in brackets"
    )
    frame = pd.DataFrame([row[1:] for row in cells], [row[0] for row in cells], header[1:])
    return Summary("", [Table("", frame, header, cells, [f"{note}; countmix's are posterior."])])
