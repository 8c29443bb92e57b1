"""Putting each chain's new draws after its old ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from countmix.posterior.draws.posterior import Posterior

_OF_LEVELS = ("effects/", "labels/", "zero/effects/")  # These have only the draws in "kept".
_TALLIES = ("failures", "abandoned")  # One for each chain, since its warm-up.


def _by_chain(values: np.ndarray, chains: int) -> np.ndarray:
    return values.reshape(chains, len(values) // chains, *values.shape[1:])


def joined(old: Posterior, new: Posterior, stride: int) -> Posterior:
    """The levels' effects stay at every `stride` draws, which is a multiple of the old stride."""
    chains = old.run.chains
    run = replace(old.run, draws=old.run.draws + new.run.draws)
    kept_before = _by_chain(old["kept"], chains)[0]
    step = stride // kept_before[1] if len(kept_before) > 1 else 1
    arrays = {}
    for name, values in new.arrays.items():
        if name == "kept":
            in_chain = np.arange(0, run.draws, stride)
            arrays[name] = (run.draws * np.arange(chains)[:, None] + in_chain).ravel()
        elif name in _TALLIES:
            arrays[name] = values
        else:
            before = _by_chain(old[name], chains)
            if name.startswith(_OF_LEVELS):
                before = before[:, ::step]
            both = np.concatenate([before, _by_chain(values, chains)], axis=1)
            arrays[name] = both.reshape(chains * both.shape[1], *values.shape[1:])
    return replace(old, run=run, arrays=arrays, paused=new.paused)
