"""How long to run for a stated effective sample size."""

from __future__ import annotations

import math

from countmix.posterior.draws import diagnostics
from countmix.posterior.draws.posterior import Posterior

# Each look at the diagnostics is a chance to stop on a lucky estimate. So the first comes when the
# estimates are steady, and the later ones are few, and aim beyond the goal.
_LEAST_DRAWS = 200
_MARGIN = 1.1
_LEAST_GROWTH = 1.2
_MOST_GROWTH = 2.0


def least_draws(ess: int, chains: int) -> int:
    """No chain stops with fewer."""
    return max(_LEAST_DRAWS, math.ceil(ess / chains))


def wanted_draws(posterior: Posterior, ess: int) -> int:
    """The length at which to look again; the present one if it is enough."""
    run = posterior.run
    if run.draws < (least := least_draws(ess, run.chains)):
        return least
    short = diagnostics.falling_short(diagnostics.watched(posterior), ess)
    if short.empty:
        return run.draws
    growth = _MARGIN * ess / short.ess_bulk.fillna(1).min()
    return math.ceil(run.draws * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH))


def shortfall(posterior: Posterior, ess: int | None) -> list[str]:
    """A warning if the cap ended a run before it reached `ess`."""
    if ess is None:
        return []
    short = diagnostics.falling_short(diagnostics.watched(posterior), ess)
    if short.empty:
        return []
    return [
        f"The run stopped at its cap of {posterior.run.draws} draws a chain, short of ess={ess} "
        f"with an R-hat of at most {diagnostics.LARGEST_R_HAT} for {diagnostics.worst(short)}. "
        f"Raise the cap with draws=, or go on with extend(ess={ess})."
    ]
