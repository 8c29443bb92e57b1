"""A fit's second opinion and robustness, in a saved file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from countmix.design.design import Design
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.robust.records import QUANTILES, Disagreement, Opinion, Robustness

_SWAY = "robust/sway"


def pack_records(posterior: Posterior, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """The manifest's entries. The one long array is added to `arrays`."""
    opinion = asdict(posterior.opinion) if posterior.opinion else None
    robustness = None
    if posterior.robustness:
        robustness = dict(vars(posterior.robustness))
        arrays[_SWAY] = robustness.pop("sway")
    return {"opinion": opinion, "robustness": robustness}


def _numbers(values: Any, *sizes: int) -> np.ndarray:
    numbers = np.asarray(values, float)
    if numbers.ndim != 1 or len(numbers) not in sizes or not np.isfinite(numbers).all():
        raise ValueError("its record of the robust estimate does not suit the model")
    return numbers


def unpack_opinion(packed: Any, design: Design) -> Opinion | None:
    """From the manifest's entry."""
    if packed is None:
        return None
    disagreements = [
        Disagreement(
            term=str(own["term"]),
            contrast=_numbers(own["contrast"], 0, design.columns).tolist(),
            posterior=_numbers(own["posterior"], len(QUANTILES)).tolist(),
            robust=_numbers(own["robust"], len(QUANTILES)).tolist(),
            is_gross=bool(own["is_gross"]),
        )
        for own in packed["disagreements"]
    ]
    return Opinion(disagreements, int(packed["judged"]), str(packed["doubt"]))


def unpack_robustness(
    packed: Any, arrays: Mapping[str, np.ndarray], design: Design
) -> Robustness | None:
    """From the manifest's entry."""
    if packed is None:
        return None
    degrees = packed["degrees_of_freedom"]
    if degrees is not None and not 2 < degrees < np.inf:
        raise ValueError("its degrees of freedom are out of range")
    smooths = zip(packed["smooth_degrees"], design.smooths, strict=True)
    return Robustness(
        degrees_of_freedom=degrees,
        smooth_degrees=[_numbers(own, smooth.copies).tolist() for own, smooth in smooths],
        sway=_numbers(arrays[_SWAY], len(design.counts)),
        rough=[str(name) for name in packed["rough"]],
        is_solved=bool(packed["is_solved"]),
    )
