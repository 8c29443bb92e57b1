"""Bringing the contents of an older file up to the current format, one version at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from countmix.storage.columns import pack_value


def _from_version_1(manifest: Any, arrays: dict[str, np.ndarray]) -> None:
    """Version 1 had no skewed noise: where it was mixed, `noise=True` meant `"mixture"`."""
    options = manifest["options"]
    fitted = manifest["priors"]
    arrays["draws/shift"] = np.zeros_like(arrays["draws/weight"])
    if "noise(weight)" in fitted:
        options["noise"] = pack_value("mixture")
    if "transform(power)" in fitted:  # Its default differed, and kfold() refits from the options.
        options["priors"]["transform(power)"] = fitted["transform(power)"]


def _from_version_2(manifest: Any, arrays: dict[str, np.ndarray]) -> None:
    """Up to version 2, formulas were read with Python's precedence and values.

    The only model was the rounded one with the latent link.
    """
    manifest["legacy"] = True
    manifest["options"] |= {"family": pack_value("rounded"), "link": pack_value("latent")}
    arrays["draws/abandoned"] = np.zeros(arrays["draws/failures"].shape)  # They were not counted.


def _from_version_3(manifest: Any, arrays: dict[str, np.ndarray]) -> None:
    """Up to version 3, every fit was the posterior, and had no second opinion."""
    manifest["options"]["robust"] = False
    manifest["opinion"] = manifest["robustness"] = None


_STEPS: list[Callable[[Any, dict[str, np.ndarray]], None]] = [
    _from_version_1,
    _from_version_2,
    _from_version_3,
]
VERSION = len(_STEPS) + 1


def migrate(manifest: Any, arrays: dict[str, np.ndarray]) -> None:
    """In place."""
    for step in _STEPS[manifest["version"] - 1 :]:
        step(manifest, arrays)
