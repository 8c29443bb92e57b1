"""Seeds, as users give them and as parts of a job get them."""

from __future__ import annotations

from typing import Any

import numpy as np

from countmix.errors import whole_number


def as_seed(seed: Any) -> int:
    """A whole number from what users pass as a seed; a fresh one for None."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def derived_seed(seed: int, *path: int) -> int:
    """An independent seed for one part of a larger job."""
    return as_seed(np.random.SeedSequence([seed, 1, *path]))
