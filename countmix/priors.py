"""Prior distributions, to pass as `priors={name: distribution}`.

`print(model.priors)` lists a model's names and its data-scaled defaults.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Real
from typing import ClassVar, NamedTuple

__all__ = [
    "LKJ",
    "Beta",
    "Gamma",
    "GammaHierarchy",
    "HalfNormal",
    "HalfStudentT",
    "LogNormal",
    "Normal",
    "StudentT",
]


class Density(NamedTuple):
    """A prior as the sampler reads it, up to a constant.

    Between finite bounds the log density is `a log(x - low) + b log(high - x^c)`. Otherwise, with
    `y = x - centre`, it is `a y - b exp(c y) - d log(1 + exp(c y)) - q y^2`. If `t` is not 0, the
    last term is `t log(1 + q y^2)`. A positive parameter is sampled as its logarithm, and its density
    here includes the Jacobian.
    """

    low: float = -math.inf
    high: float = math.inf
    centre: float = 0.0
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    q: float = 0.0
    t: float = 0.0

    def in_units_of(self, unit: float) -> Density:
        """The density of a positive parameter's logarithm after it is divided by `unit`."""
        return self._replace(centre=self.centre - math.log(unit))


@dataclass(frozen=True, repr=False)
class Prior:
    """What the distributions share: checked arguments and a short printed form."""

    _support: ClassVar[str] = "positive"
    _signed: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            signed = name in self._signed
            if not (isinstance(value, Real) and (-1e150 if signed else 0) < float(value) < 1e150):
                kind = "finite" if signed else "positive"
                raise ValueError(f"{type(self).__name__}: {name} must be {kind}, not {value!r}.")
            object.__setattr__(self, name, float(value))

    def __repr__(self) -> str:
        shown = (f"{field.name}={getattr(self, field.name):.3g}" for field in fields(self))
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """Normal, for a coefficient."""

    mean: float
    sd: float
    _support = "real"
    _signed = ("mean",)

    def _density(self) -> Density:
        return Density(centre=self.mean, q=0.5 / self.sd**2)

    def _in_units_of(self, unit: float) -> Normal:
        return Normal(self.mean / unit, self.sd / unit)


@dataclass(frozen=True, repr=False)
class StudentT(Prior):
    """A Student t, for a dispersion coefficient: mostly near its mean, but free to be far."""

    df: float
    mean: float
    scale: float
    _support = "real"
    _signed = ("mean",)

    def _density(self) -> Density:
        return Density(centre=self.mean, q=1 / (self.df * self.scale**2), t=(self.df + 1) / 2)

    def _in_units_of(self, unit: float) -> StudentT:
        return StudentT(self.df, self.mean / unit, self.scale / unit)


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The absolute value of a normal with this scale, for an sd."""

    scale: float

    def _density(self) -> Density:
        return Density(centre=math.log(self.scale), a=1.0, b=0.5, c=2.0)


@dataclass(frozen=True, repr=False)
class HalfStudentT(Prior):
    """The absolute value of a scaled Student t, for an sd. `df=1` is the half-Cauchy."""

    df: float
    scale: float

    def _density(self) -> Density:
        centre = math.log(self.scale * math.sqrt(self.df))
        return Density(centre=centre, a=1.0, c=2.0, d=(self.df + 1) / 2)


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """A positive parameter with this median, whose logarithm has this sd."""

    median: float
    sd: float

    def _density(self) -> Density:
        return Density(centre=math.log(self.median), q=0.5 / self.sd**2)


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """The parameter raised to `power` is gamma: for an sd, 2 is the variance and -2 the precision."""

    shape: float
    rate: float
    power: float = 1.0
    _signed = ("power",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.power == 0:
            raise ValueError("Gamma: power must not be 0.")

    def _density(self) -> Density:
        centre = -math.log(self.rate) / self.power
        return Density(centre=centre, a=self.shape * self.power, b=1.0, c=self.power)


@dataclass(frozen=True, repr=False)
class GammaHierarchy(Prior):
    """Canale and Dunson's prior for a P-spline's smoothing parameter lambda.

    `lambda ~ Gamma(nu / 2, delta nu / 2)` and `delta ~ Gamma(shape, rate)`. On any other sd,
    lambda is the precision.
    """

    nu: float
    shape: float
    rate: float

    def _density(self) -> Density:
        centre = 0.5 * math.log(self.nu / (2 * self.rate))
        return Density(centre=centre, a=-self.nu, c=-2.0, d=self.nu / 2 + self.shape)


@dataclass(frozen=True, repr=False)
class Beta(Prior):
    """A beta distribution stretched over the parameter's range. `Beta(1, 1)` is uniform."""

    a: float
    b: float
    _support = "bounded"

    def _density(self, low: float = 0.0, high: float = 1.0) -> Density:
        return Density(low, high, a=self.a - 1, b=self.b - 1, c=1.0)

    def _root_density(self, power: float) -> Density:
        """The density of the variate's `power`th root."""
        return Density(0.0, 1.0, a=power * self.a - 1, b=self.b - 1, c=power)


@dataclass(frozen=True, repr=False)
class LKJ(Prior):
    """For correlations among random effects: uniform at 1, nearer to zero as `eta` grows."""

    eta: float
    _support = "correlation"

    def _density(self, size: int = 2, column: int = 0) -> Density:
        """The density of a canonical partial correlation (Lewandowski, Kurowicka and Joe, 2009)."""
        exponent = self.eta + (size - 2 - column) / 2 - 1
        return Density(-1.0, 1.0, a=exponent, b=exponent, c=1.0)
