"""The scale that a fit's coefficients are on, for countmix and for statsmodels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

from countmix.families.choice import has_log_link

_LOG_LINK = "log link"
# statsmodels' classes that have no family object, by the name of any base class.
_LINKS = {
    "CountModel": "log",
    "ConditionalPoisson": "log",
    "Logit": "logit",
    "Probit": "probit",
    "RegressionModel": "identity",
    "MixedLM": "identity",
    "RLM": "identity",
}


class Scale(NamedTuple):
    """`is_shared` is False if the same name does not make two fits comparable."""

    name: str
    is_shared: bool = True


def scale_of(model: Any) -> Scale:
    """Of a countmix or statsmodels model."""
    if design := getattr(model, "_design", None):
        if has_log_link(design.family):
            return Scale(_LOG_LINK)
        return Scale(f"latent, {design.family.scale_name}", not design.options.samples_power)
    if link := getattr(getattr(model, "family", None), "link", None):
        name = type(link).__name__.lower()
        return Scale(f"power {link.power:g} link" if name == "power" else f"{name} link")
    for base in type(model).__mro__:
        if base.__name__ in _LINKS:
            return Scale(f"{_LINKS[base.__name__]} link")
    return Scale("unknown", is_shared=False)


def set_apart(scales: Sequence[Scale]) -> list[bool]:
    """Which fits are not on the table's main scale: the log link if any is, or else the first's."""
    main = next((k for k, scale in enumerate(scales) if scale.name == _LOG_LINK), 0)
    return [
        k != main and not (scale.is_shared and scale == scales[main])
        for k, scale in enumerate(scales)
    ]
