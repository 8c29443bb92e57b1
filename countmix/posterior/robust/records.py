"""What a fit keeps of its second opinion, and of its robust estimate. Saved files hold both."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from countmix.errors import few

QUANTILES = (0.5, 0.025, 0.975)


@dataclass(frozen=True)
class Disagreement:
    """A combination of the reported coefficients on which the two answers differ."""

    term: str
    contrast: list[float]  # Empty for the log of the total count.
    posterior: list[float]  # Its `QUANTILES`.
    robust: list[float]  # The same of the second opinion.
    is_gross: bool  # Whether it is beyond what chance gives a model that suits the counts.


@dataclass(frozen=True)
class Opinion:
    """The posterior, set against an estimate that assumes only the mean."""

    disagreements: list[Disagreement]  # The worst few.
    judged: int  # How many combinations were compared.
    doubt: str  # Why some or all were not.


@dataclass(frozen=True)
class Robustness:
    """What tests and scores need to know of robust draws."""

    degrees_of_freedom: float | None  # Of their t distribution; None if it is normal.
    smooth_degrees: list[list[float]]  # By smooth and copy.
    sway: np.ndarray  # By row: how far its own count moves its log mean, per unit of y - mu.
    rough: list[str]  # The coefficients that only a few clusters, rows or events decide.
    is_solved: bool

    def rough_notes(self) -> list[str]:
        """What a user must know of those coefficients."""
        if not self.rough:
            return []
        return [
            f"Fewer than five clusters, rows or events decide {few(self.rough)}, so a sandwich says "
            "little there, and those robust intervals may be far too narrow or wide. To compare a "
            "few clusters with the rest, use a bar such as (1|g) with robust=False."
        ]


def as_ratio(quantiles: Sequence[float]) -> str:
    """From `QUANTILES` of a log ratio to text such as "0.52 (0.41, 0.66)"."""
    width = max(quantiles[2] - quantiles[1], 1e-12)
    digits = int(np.clip(np.ceil(-np.log10(width)) + 2, 3, 12))  # Enough to tell the ends apart.
    values = np.exp(np.clip(quantiles, -700, 700))
    middle, low, high = (f"{x:,.0f}" if 1e3 <= x < 1e15 else f"{x:#.{digits}g}" for x in values)
    return f"{middle.rstrip('.')} ({low.rstrip('.')}, {high.rstrip('.')})"
