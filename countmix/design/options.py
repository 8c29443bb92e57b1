"""A model's options, checked, and the table of its priors."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from countmix import limits
from countmix.design.family_option import family_name
from countmix.design.robust_option import OF_CLUSTERS, OF_ROWS
from countmix.design.terms.random import DISTRIBUTIONS
from countmix.errors import few, one_of, suggestion, whole_number
from countmix.priors import Prior, StudentT

_POWERS = {"auto": math.nan, "identity": 1.0, "sqrt": 0.5, "log": 0.0}
_ZERO_PARTS = ("zero_inflation", "hurdle")
_EXAMPLES = {
    "real": "Normal",
    "positive": "HalfNormal or Gamma",
    "bounded": "Beta",
    "correlation": "LKJ",
}


@dataclass(frozen=True)
class Options:
    """Options with a value a row name columns. `family` and `link` become plain names.

    `robust` is "auto" only if the fit may switch; see `design.robust_option`.
    """

    family: Any = "rounded"
    link: str | None = None
    transform: str | float = "auto"
    random: str | Mapping[str, str] = "dp_mixture"
    dispersion: str | None = None
    exposure: str | None = None
    offset: str | None = None
    upper: int | None = None
    noise: bool | str = True
    priors: Mapping[str, Any] = field(default_factory=dict)
    missing: str = "drop"
    zero_inflation: str | None = None
    hurdle: str | None = None
    lower: int | None = None
    freq_weights: str | None = None
    robust: bool | str = False
    cluster: tuple[str, ...] = ()
    sampling_weights: str | None = None
    cov_type: str | None = None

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
        for name, least in (("upper", 1), ("lower", 0)):
            if (count := getattr(self, name)) is not None:
                count = int(count) if isinstance(count, float) and count % 1 == 0 else count
                object.__setattr__(self, name, whole_number(name, count, least, int(limits.COUNT)))
        if not isinstance(self.priors, Mapping):
            raise TypeError("priors must be a dict from names to distributions in countmix.priors.")
        object.__setattr__(self, "priors", dict(self.priors))
        if isinstance(self.random, Mapping):
            object.__setattr__(self, "random", dict(self.random))
        object.__setattr__(self, "family", family_name(self.family))
        if self.link is None:
            object.__setattr__(self, "link", self._default_link())
        one_of("link", self.link, ("log", "latent"))
        self._refuse_unused()
        self._check_recording()
        one_of("robust", self.robust, ("auto", True, False))
        one_of("cov_type", self.cov_type, (None, *OF_ROWS, *OF_CLUSTERS))

    def _check_recording(self) -> None:
        """Of the options that say which counts were recorded, and how often."""
        for name in _ZERO_PARTS:
            if not isinstance(text := getattr(self, name), str | None):
                raise TypeError(f"{name} takes a formula such as '~ 1' or '~ x', not {text!r}.")
        if self.zero_inflation is not None and self.hurdle is not None:
            raise ValueError("Give zero_inflation or hurdle, not both: a model has one zero part.")
        if self.zero_option and self.lower:
            raise ValueError(
                f"{self.zero_option}= describes zeros, but under lower={self.lower} none could "
                "have been recorded. Leave one of them out."
            )
        if self.upper is not None and self.count_part_lower >= self.upper:
            name = f"lower={self.lower}" if self.lower else "hurdle="
            raise ValueError(
                f"{name} and upper={self.upper} leave at most one count, and so nothing to fit."
            )
        if self.sampling_weights and self.freq_weights:
            raise ValueError(
                "sampling_weights= cannot be combined with freq_weights=. Repeat each row as often "
                "as it occurred."
            )
        if self.link != "log" and self.for_independent_rows:
            raise ValueError(
                f"{self.for_independent_rows[0]}= needs link='log', which transform= and "
                "noise=False turn off unless it is given."
            )

    @property
    def bookkeeping(self) -> list[str]:
        """The columns that weigh or cluster the rows. A formula's `.` leaves them out."""
        names = (self.freq_weights, self.sampling_weights, *self.cluster)
        return [name for name in names if name]

    @property
    def zero_option(self) -> str | None:
        """The name of the option that gives a zero part, if one does."""
        return next((name for name in _ZERO_PARTS if getattr(self, name) is not None), None)

    @property
    def count_part_lower(self) -> int:
        """The least count that the family gives: a hurdle's zeros are not its own."""
        return 1 if self.hurdle is not None else self.lower or 0

    @property
    def for_independent_rows(self) -> list[str]:
        """The names of the given options that need the log link, and no `ar1()`."""
        others = [name for name in ("lower", "freq_weights") if getattr(self, name)]
        return [self.zero_option, *others] if self.zero_option else others

    def _default_link(self) -> str:
        if self.family != "rounded":
            return "log"
        if self.transform != "auto" or self.noise is False:
            return "latent"
        return "log"

    def _refuse_unused(self) -> None:
        """Refuse an option that the family or the link would ignore."""
        if self.family != "rounded":
            of_rounding = {
                "transform": self.transform != "auto",
                "noise": self.noise is not True,
                "link": self.link == "latent",
            }
            for name, is_given in of_rounding.items():
                if is_given:
                    raise ValueError(
                        f"{name}={getattr(self, name)!r} belongs to the rounded family; leave it "
                        f"out with family={self.family!r}."
                    )
        if self.family == "poisson" and self.dispersion is not None:
            raise ValueError(
                "family='poisson' has no dispersion for dispersion= to describe. Leave it out, or "
                "use family='nbinom2' or 'rounded'."
            )
        if self.link == "log" and self.noise is False:
            raise ValueError(
                "noise=False needs link='latent': without noise a count cannot have the mean that "
                "link='log' gives it."
            )

    @property
    def power(self) -> float:
        """NaN if it is sampled."""
        if self.transform == "auto" and self.noise is False:
            return 1.0
        return _POWERS[self.transform] if isinstance(self.transform, str) else float(self.transform)

    @property
    def samples_power(self) -> bool:
        """Whether the data chooses the power of a rounded model."""
        return math.isnan(self.power)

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


def other_than_defaults(given: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """The given priors that change something."""
    return {name: prior for name, prior in given.items() if not _same(prior, defaults[name])}


def check_priors(
    given: Mapping[str, Any], defaults: Mapping[str, Any], any_shape: Collection[str]
) -> None:
    """Refuse unknown names and unsuitable priors. Only `any_shape` may take a Student t."""
    for name, prior in given.items():
        if name not in defaults:
            raise ValueError(f"The model has no prior named {name!r}. {suggestion(name, defaults)}")
        default = defaults[name]
        if not isinstance(default, Prior):
            if not (isinstance(prior, Real) and 0.01 <= prior <= 100):  # type: ignore[operator]
                raise ValueError(f"{name} takes a number from 0.01 to 100, not {prior!r}.")
        elif not isinstance(prior, Prior) or prior._support != default._support:
            example = _EXAMPLES[default._support]
            raise ValueError(f"{name} takes a prior such as {example}, not {prior!r}.")
        elif isinstance(prior, StudentT) and name not in any_shape:
            raise ValueError(f"{name} takes a Normal prior. StudentT is for dispersion terms.")


class Priors(Mapping[str, Any]):
    """A model's priors by name. It prints as a table, and can be passed as `priors=`."""

    def __init__(self, priors: Mapping[str, Any], stated: Mapping[str, Any]) -> None:
        self._priors = dict(priors)
        self._stated = dict(stated)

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
