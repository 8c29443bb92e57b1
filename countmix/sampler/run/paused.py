"""A fit's chains, kept so that it can be extended.

Even a small model's chains hold tens of megabytes of tables, and a simulation study may keep
thousands of fits. So quick fits give up their chains as newer ones come, and keep only the recipes.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace

from countmix.design.arrays import Arrays
from countmix.native.threads import in_turn
from countmix.sampler.run.chain import Chain, Recipe
from countmix.sampler.run.snapshot import Snapshot

_QUICK_SECONDS = 60.0
_MOST_QUICK_FITS = 8

_quick_fits: list[weakref.ref[Paused]] = []


@dataclass(eq=False)
class Paused:
    """Copies of a fit share this, and pickles lose it."""

    arrays: Arrays
    chains: Sequence[Chain | Snapshot | Recipe]
    recipes: Sequence[Recipe]
    needs_atoms: bool
    seconds: float  # That the chains have taken.

    def snapshots(self) -> Paused:
        """The same chains, in a form that going on with them leaves unchanged."""
        chains = [
            Snapshot.of(chain, self.arrays) if isinstance(chain, Chain) else chain
            for chain in self.chains
        ]
        return replace(self, chains=chains)

    def __post_init__(self) -> None:
        if self.seconds < _QUICK_SECONDS:
            _make_room_for(self)

    def __deepcopy__(self, memo: dict) -> Paused:
        return self

    def __reduce__(self) -> tuple:
        return _nothing, ()


def _nothing() -> None:
    """What `Paused` is unpickled as. Pickles refer to this name."""


def _make_room_for(newest: Paused) -> None:
    with in_turn():
        living = [paused for reference in _quick_fits if (paused := reference())] + [newest]
        for paused in living[:-_MOST_QUICK_FITS]:
            paused.chains = paused.recipes
        _quick_fits[:] = map(weakref.ref, living[-_MOST_QUICK_FITS:])
