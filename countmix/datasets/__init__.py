"""Example data: three real data sets, and simulators shaped like Canale and Dunson's two studies."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from countmix.datasets.simulated import simulate_bioassay, simulate_inhaler
from countmix.errors import one_of

__all__ = ["describe", "load", "simulate_bioassay", "simulate_inhaler"]

_NAMES = ("ovary", "epilepsy", "nitrofen")


def load(name: str) -> pd.DataFrame:
    """The real data set `"ovary"`, `"epilepsy"` or `"nitrofen"`. See `describe` for its columns."""
    one_of("name", name, _NAMES)
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def describe(name: str) -> str:
    """A real data set's columns, source and terms of use."""
    one_of("name", name, _NAMES)
    sections = (files(__name__) / "SOURCES.md").read_text(encoding="utf-8").split("\n## ")
    return next(section for section in sections if section.startswith(name)).strip()
