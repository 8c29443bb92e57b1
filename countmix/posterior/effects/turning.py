"""Whether a predictor's curve turns, so that its average slope would mislead."""

from __future__ import annotations

import numpy as np

from countmix.errors import DataError, FormulaError
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.effects.grid import Grid
from countmix.posterior.effects.proportional import is_straight
from countmix.posterior.effects.steps import Reading

_POINTS = 25
_LEAST_RETURN = 0.1  # Of the curve's larger movement, in the other direction.


def rises_and_falls(posterior: Posterior, name: str) -> bool:
    """At the coefficients' posterior means, averaged over the other factors."""
    design = posterior.design
    smoothed = design.namespace.columns([axis for own in design.smooths for axis in own.axes])
    if name not in smoothed and is_straight(Reading(design, name)):
        return False
    try:
        grid = Grid(design, name, None, None, "typical", _POINTS)
    except (DataError, FormulaError):  # It cannot be varied with the rest held.
        return False
    linear = grid.rows.matrix @ posterior["coefficients"].mean(axis=0)
    changes = np.nan_to_num(np.diff(grid.average(linear[None])[0]))
    rise = changes[changes > 0].sum()
    fall = -changes[changes < 0].sum()
    return bool(min(rise, fall) > _LEAST_RETURN * max(rise, fall) + 1e-9)
