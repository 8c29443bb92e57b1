"""What a formula says."""

from __future__ import annotations

from dataclasses import dataclass, field

from countmix.formula.expression import Expression

Term = tuple[Expression, ...]  # The factors of an interaction; none for the intercept.


def term_name(term: Term) -> str:
    """As it would be typed."""
    return ":".join(factor.name for factor in term)


@dataclass(frozen=True)
class Bar:
    """Random effects: `(terms | group)`, or `||` if they are not correlated."""

    terms: tuple[Term, ...]
    group: Term
    correlated: bool
    curves: tuple[SmoothTerm, ...] = field(default=(), hash=False)  # Taken out of `terms`.


@dataclass(frozen=True)
class SmoothTerm:
    """A `bs()`, `te()`, `ti()` or `gp()` call, and the factors that it interacts with."""

    function: str
    axes: tuple[Expression, ...]
    by: Term
    times: Term
    options: dict[str, Expression]
    wrapped: Term = ()  # The axes that mgcv's `bs=` makes cyclic, with or without a period.
    curves_elsewhere: Term = ()  # The axes of a surface whose main effect is another term.
    remarks: tuple[str, ...] = ()  # How another package's spelling was read.
    bare_by: Term = ()  # The factors of `by` that were not written as labels, as with `C()`.

    @property
    def label(self) -> str:
        """The call with only its axes, for messages."""
        return f"{self.function}({', '.join(axis.name for axis in self.axes)})"

    @property
    def is_tensor(self) -> bool:
        """With one predictor, `te()` and `ti()` are splines."""
        return self.function in ("te", "ti") and len(self.axes) > 1


@dataclass(frozen=True)
class Serial:
    """`ar1(time | group)`."""

    time: Expression
    group: Term


@dataclass
class Formula:
    """A model's terms, by kind."""

    response: Expression
    fixed: list[Term] = field(default_factory=list)
    smooths: list[SmoothTerm] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    offsets: list[Expression] = field(default_factory=list)
    serial: Serial | None = None
    # Taken away from a `.` that did not hold them. A stored model keeps no such column.
    removed: list[Expression] = field(default_factory=list, compare=False)
    remarks: list[str] = field(default_factory=list)  # How other packages' bars were read.

    @property
    def all_smooths(self) -> list[SmoothTerm]:
        """The population's, and then those inside bars."""
        return [*self.smooths, *(curve for bar in self.bars for curve in bar.curves)]
