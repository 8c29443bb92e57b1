"""`family=`, as a name or as one of statsmodels' family objects."""

from __future__ import annotations

from typing import Any

from countmix.design.r_names import family_advice
from countmix.errors import few, warn
from countmix.formula.dialects import NO_BINOMIAL

FAMILIES = ("rounded", "poisson", "nbinom2", "nbinom1")
_OTHER_NAMES = {"negative_binomial": "nbinom2"}
_STATSMODELS_NAMES = {"Poisson": "poisson", "NegativeBinomial": "nbinom2"}


def _is_from_statsmodels(kind: type) -> bool:
    return kind.__module__.startswith("statsmodels.")


def _refuse_other_family(kind: str) -> None:
    if kind in _STATSMODELS_NAMES:
        return
    ours = f"Use Poisson(), NegativeBinomial(), or one of {few(FAMILIES)}."
    advice = NO_BINOMIAL if kind == "Binomial" else ours
    raise ValueError(f"statsmodels' {kind} is not a family that countmix fits. {advice}")


def _from_statsmodels(option: Any) -> str:
    kind = type(option).__name__
    _refuse_other_family(kind)
    link = type(option.link)
    if not _is_from_statsmodels(link) or link.__name__.lower() != "log":
        raise ValueError(f"family={kind}() takes only the log link, not {link.__name__}.")
    if kind == "NegativeBinomial":
        warn(
            f"NegativeBinomial's alpha={option.alpha:g} is not held fixed: countmix estimates it, "
            "as 1 / nbinom(theta). Pass family='nbinom2' to avoid this warning."
        )
    return _STATSMODELS_NAMES[kind]


def family_name(option: Any) -> str:
    """One of `FAMILIES`."""
    if isinstance(option, str) and option in (*FAMILIES, *_OTHER_NAMES):
        return _OTHER_NAMES.get(option, str(option))
    if isinstance(option, type) and _is_from_statsmodels(option):
        _refuse_other_family(option.__name__)
        raise TypeError(f"family takes an object, not a class: write {option.__name__}().")
    if _is_from_statsmodels(type(option)):
        return _from_statsmodels(option)
    raise ValueError(
        f"family must be one of {few([*FAMILIES, *_OTHER_NAMES, 'quasipoisson'], 6)}, or "
        f"statsmodels' Poisson() or NegativeBinomial(), not {option!r}. {family_advice(option)}".rstrip()
    )
