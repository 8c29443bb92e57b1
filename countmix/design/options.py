"""A model's options, checked, and the table of its priors."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from countmix import limits
from countmix.design.terms.random import DISTRIBUTIONS
from countmix.errors import few, one_of, suggestion, whole_number
from countmix.priors import Prior

_POWERS = {"auto": math.nan, "identity": 1.0, "sqrt": 0.5, "log": 0.0}
_EXAMPLES = {
    "real": "Normal",
    "positive": "HalfNormal or Gamma",
    "bounded": "Beta",
    "correlation": "LKJ",
}


@dataclass(frozen=True)
class Options:
    """`exposure` and `offset` name columns."""

    transform: str | float = "auto"
    random: str | Mapping[str, str] = "dp_mixture"
    dispersion: str | None = None
    exposure: str | None = None
    offset: str | None = None
    upper: int | None = None
    noise: bool | str = True
    priors: Mapping[str, Any] = field(default_factory=dict)
    missing: str = "drop"

    def __post_init__(self) -> None:
        if isinstance(self.transform, Real) and not isinstance(self.transform, bool):
            if not 0 <= self.transform <= 2:  # type: ignore[operator]
                raise ValueError(
                    f"A power for transform must be from 0 to 2, not {self.transform}."
                )
        elif not isinstance(self.transform, str) or self.transform not in _POWERS:
            raise ValueError(
                f"transform must be {few(_POWERS)} or a power, not {self.transform!r}."
            )
        for name in self.random.values() if isinstance(self.random, Mapping) else [self.random]:
            one_of("random", name, DISTRIBUTIONS)
        one_of("noise", self.noise, (True, False, "normal", "mixture", "skewed"))
        one_of("missing", self.missing, ("drop", "raise"))
        if self.upper is not None:
            upper = (
                int(self.upper)
                if isinstance(self.upper, float) and self.upper % 1 == 0
                else self.upper
            )
            object.__setattr__(self, "upper", whole_number("upper", upper, 1, int(limits.COUNT)))
        if not isinstance(self.priors, Mapping):
            raise TypeError("priors must be a dict from names to distributions in countmix.priors.")
        object.__setattr__(self, "priors", dict(self.priors))
        if isinstance(self.random, Mapping):
            object.__setattr__(self, "random", dict(self.random))

    @property
    def power(self) -> float:
        """NaN if it is sampled."""
        if self.transform == "auto" and self.noise is False:
            return 1.0
        return _POWERS[self.transform] if isinstance(self.transform, str) else float(self.transform)

    def distributions(self, factors: list[str]) -> dict[str, str]:
        """The distribution of each grouping factor's effects."""
        if isinstance(self.random, str):
            return dict.fromkeys(factors, self.random)
        for name in set(self.random) - set(factors):
            raise ValueError(
                f"random names {name!r}, which is not a grouping factor. "
                f"{suggestion(name, factors)}"
            )
        return {name: self.random.get(name, DISTRIBUTIONS[0]) for name in factors}


def _same(prior: Any, default: Any) -> bool:
    """Allowing for the rounding of another machine."""
    if not isinstance(default, Prior):
        return bool(prior == default)
    return type(prior) is type(default) and all(
        math.isclose(value, getattr(default, name), rel_tol=1e-9)
        for name, value in vars(prior).items()
    )


class Priors(Mapping[str, Any]):
    """A model's priors by name. It prints as a table, and can be passed as `priors=`."""

    def __init__(self, defaults: dict[str, Any], given: Mapping[str, Any]) -> None:
        for name, prior in given.items():
            if name not in defaults:
                raise ValueError(
                    f"The model has no prior named {name!r}. {suggestion(name, defaults)}"
                )
            if not isinstance(defaults[name], Prior):
                if not (isinstance(prior, Real) and 0.01 <= prior <= 100):  # type: ignore[operator]
                    raise ValueError(f"{name} takes a number from 0.01 to 100, not {prior!r}.")
            elif not isinstance(prior, Prior) or prior._support != defaults[name]._support:
                raise ValueError(
                    f"{name} takes a prior such as "
                    f"{_EXAMPLES[defaults[name]._support]}, not {prior!r}."
                )
        self._priors = defaults | dict(given)
        # A default that is passed back keeps its meaning.
        self._stated = {name: p for name, p in given.items() if not _same(p, defaults[name])}

    def __getitem__(self, name: str) -> Any:
        return self._priors[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._priors)

    def __len__(self) -> int:
        return len(self._priors)

    def __repr__(self) -> str:
        width = max(map(len, self), default=0)
        return "\n".join(
            f"{name:<{width}} {'~' if isinstance(prior, Prior) else '='} {prior!r}"
            for name, prior in self.items()
        )
