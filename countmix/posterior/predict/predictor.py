"""The linear predictor and the counts' distribution at posterior draws, a chunk of rows at a time."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np

from countmix.design.encode import Encoded
from countmix.errors import one_of
from countmix.families.choice import has_log_linear_mean, has_log_link, with_zeros
from countmix.families.distribution import Distribution, NormalMixture
from countmix.families.family import MOST_COMPONENTS
from countmix.native.numerics.algebra import one_blas_thread
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import derived_seed
from countmix.posterior.predict.interpolation import Series, interpolate
from countmix.posterior.predict.population import Population
from countmix.posterior.predict.undescribed import stand_in
from countmix.posterior.predict.zero_part import ZeroPredictor
from countmix.sampler.run.progress import with_bar

RANDOM = ("fitted", "typical", "population")
_CHUNK = 1_000_000
_MOST_DENSE_COLUMNS = 40
_MANY_ROWS = 48
_MANY_VALUES = 200_000
_VALUES_FOR_A_SERIES = 1200  # At each draw. Fewer are quicker to sum roughly.


def _as_one_normal(effect: NormalMixture) -> NormalMixture:
    """The normal with the same variance as an effect whose mean is zero."""
    variance = np.sum(effect.weight * (effect.variance + effect.mean**2), axis=2, keepdims=True)
    return NormalMixture(mean=np.zeros((1, 1, 1)), variance=variance, weight=np.ones((1, 1, 1)))


def _only_in(rows: np.ndarray, effect: NormalMixture) -> NormalMixture:
    """The effect in the marked rows, and exactly zero in the others."""
    marked = rows[:, None]
    first_alone = np.arange(effect.weight.shape[2]) == 0
    return NormalMixture(
        mean=effect.mean * marked,
        variance=effect.variance * marked,
        weight=np.where(marked, effect.weight, first_alone),
    )


class Predictor:
    """`draws` may repeat. With "fitted" they must be among those that kept the levels' effects."""

    def __init__(
        self,
        posterior: Posterior,
        rows: Encoded,
        random: str,
        seed: int,
        most_draws: float = math.inf,
        draws: np.ndarray | None = None,
    ) -> None:
        one_of("random", random, RANDOM)
        self.posterior = posterior
        self.rows = rows
        self.random = random
        self.seed = seed
        self.draws = (
            posterior.some_draws(most_draws, with_levels=random == "fitted")
            if draws is None
            else draws
        )
        self.kept = np.searchsorted(posterior["kept"], self.draws)
        self.coefficients = posterior["coefficients"][self.draws]
        self.populations = {
            k: Population(posterior, k, self.draws)
            for k, levels in enumerate(rows.levels)
            if random == "population" or (random == "fitted" and np.any(levels < 0))
        }
        self.zero = ZeroPredictor(posterior, self.draws, random, seed) if rows.zero else None
        self.family = posterior.design.family
        self._family_draws = {key: self.at(key) for key in (*self.family.stored(), "dispersion")}
        self._shift: np.ndarray | None = None
        self.stand_in = stand_in(posterior)
        self.between_nodes = "joint"  # See `Smooth.add_beyond_basis`.
        # Under AR(1): the mean and variance of the standardised noise, for a slice of rows.
        self.noise_given: Callable[[Any], tuple[np.ndarray, np.ndarray]] | None = None

    def with_between_nodes(self, kind: str) -> Predictor:
        """A cheaper copy, for summaries that do not need a process's joint draws."""
        other = copy.copy(self)
        other.between_nodes = kind
        return other

    def as_sampled(self) -> Predictor:
        """A copy that keeps the sampled linear predictor even where only the prior describes it."""
        other = copy.copy(self)
        other.stand_in = None
        return other

    def shifted(self, shift: np.ndarray) -> Predictor:
        """A copy whose linear predictor is larger in every row, by an amount for each draw."""
        other = copy.copy(self)
        other._shift = shift
        return other

    @property
    def is_shifted(self) -> bool:
        """Whether it came from `shifted`."""
        return self._shift is not None

    def at(self, name: str) -> np.ndarray:
        """A parameter at these draws."""
        return self.posterior[name][self.draws]

    @property
    def has_new_levels(self) -> bool:
        """Whether any effect, in either part, is to be drawn or averaged over."""
        in_zero_part = self.zero and self.rows.zero and self.zero.has_new_levels(self.rows.zero)
        return bool(self.populations or in_zero_part)

    @property
    def components(self) -> int:
        """How many values the distribution holds for one row and draw."""
        of_effects = [population.components for population in self.populations.values()]
        return self.family.components_with(of_effects)

    def chunks(self, components: int | None = None) -> Iterator[slice]:
        """Slices of the rows that keep memory bounded."""
        size = max(1, _CHUNK // (len(self.draws) * (components or self.components)))
        return (slice(start, start + size) for start in range(0, len(self.rows), size))

    def _known(self, rows: Encoded) -> np.ndarray:
        """All of the linear predictor but the effects of new levels."""
        design = self.posterior.design
        if design.columns <= _MOST_DENSE_COLUMNS:
            with one_blas_thread():
                linear = self.coefficients @ rows.matrix.toarray().T
        else:
            linear = np.ascontiguousarray((rows.matrix @ self._coefficients_by_column).T)
        if self.stand_in:
            linear += self.stand_in.added(rows.matrix, self._changes_of_stand_in)
        for k, (smooth, block) in enumerate(zip(design.smooths, design.blocks, strict=True)):
            if rows.beyond_basis[k] is not None:
                # Every chunk gets the same numbers, so that a draw is one function in all of them.
                rng = np.random.default_rng([self.seed, k, 0])
                with one_blas_thread():
                    smooth.add_beyond_basis(
                        linear,
                        rows.beyond_basis[k],
                        self.coefficients[:, block],
                        self.at(f"hyper/{k}"),
                        rng,
                        self.between_nodes,
                    )
        for k, (values, levels) in enumerate(zip(rows.values, rows.levels, strict=True)):
            if (mean := self.at(f"mean/{k}")).any():
                with one_blas_thread():
                    linear += mean @ values.T
            if self.random == "fitted":
                linear += self._of_fitted_levels(k, values, levels)
        return linear

    @cached_property
    def _coefficients_by_column(self) -> np.ndarray:
        return np.ascontiguousarray(self.coefficients.T)

    @cached_property
    def _changes_of_stand_in(self) -> np.ndarray:
        assert self.stand_in is not None
        with one_blas_thread():
            return self.stand_in.change @ self._coefficients_by_column

    def _of_fitted_levels(self, k: int, values: np.ndarray, levels: np.ndarray) -> np.ndarray:
        every = self.posterior[f"effects/{k}"]
        places = np.maximum(levels, 0)
        if not np.array_equal(self.kept, np.arange(len(every))):
            used, places = np.unique(places, return_inverse=True)
            every = every[self.kept[:, None], used]
        values = values * (levels >= 0)[:, None]
        if values.shape[1] == 1 and np.all(values == 1):
            return every[..., 0][:, places]
        return np.einsum("sra,ra->sr", np.take(every, places, axis=1), values)

    def _drawn(self, rows: Encoded, k: int) -> np.ndarray:
        levels = rows.levels[k]
        new = (levels < 0) | (self.random == "population")
        distinct, index = np.unique(
            2 * np.abs(levels[new]) + (levels[new] < 0), return_inverse=True
        )
        effects = self.populations[k].draw(distinct, derived_seed(self.seed, k))
        out = np.zeros((len(self.draws), len(rows)))
        out[:, new] = np.einsum("sra,ra->sr", effects[:, index], rows.values[k][new])
        return out

    def linear(self, rows: Encoded, draw_new: bool = False) -> np.ndarray:
        """The linear predictor by draw and row. New levels are drawn, or else left at zero."""
        linear = self._known(rows)
        if self._shift is not None:
            linear += self._shift[:, None]
        for k in self.populations if draw_new else ():
            linear += self._drawn(rows, k)
        return linear

    def given_linear(
        self,
        linear: np.ndarray,
        exposure: np.ndarray,
        dispersion: np.ndarray,
        draws: slice = slice(None),
    ) -> Distribution:
        """The count part's distribution for a known linear predictor, at a slice of these draws."""
        parameters = {key: values[draws] for key, values in self._family_draws.items()}
        return self.family.distribution(linear, exposure, dispersion, parameters)

    def distribution(self, part: Any, draw_new: bool = False) -> Distribution:
        """The distribution of the counts. New levels are averaged over, unless they are drawn."""
        rows = self.rows.take(part)
        distribution = self.given_linear(
            self.linear(rows, draw_new), rows.exposure, rows.dispersion
        )
        if self.noise_given:
            distribution = distribution.given_noise(*self.noise_given(part))
        if not draw_new:
            for effect in self._unknown_effects(rows):
                distribution = distribution.add_effect(effect)
        if self.zero and rows.zero:
            logit = self.zero.drawn(rows.zero) if draw_new else self.zero.averaged(rows.zero)
            return with_zeros(distribution, logit)
        return distribution

    def _unknown_effects(self, rows: Encoded) -> Iterator[NormalMixture]:
        """What each factor's new levels add to the linear predictor."""
        components = self.family.components
        for k, population in self.populations.items():
            effect = population.mixture(rows.values[k])
            crossed = components * effect.weight.shape[2]
            if self.family.crosses_effects and crossed > 2 * MOST_COMPONENTS:
                effect = _as_one_normal(effect)  # The sum of this many mixtures is close to normal.
            if self.random == "fitted":
                effect = _only_in(rows.levels[k] < 0, effect)
            components *= effect.weight.shape[2]
            yield effect

    def collect(
        self, function: Callable[[Distribution, slice], np.ndarray], draw_new: bool = False
    ) -> np.ndarray:
        """Apply a function to each chunk, and join the results along their last axis."""
        parts = [
            function(self.distribution(part, draw_new), part)
            for part in with_bar(list(self.chunks(2 if draw_new else None)))
        ]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def _rows_differ_only_in_linear(self) -> bool:
        rows = self.rows
        if self.zero or self.noise_given or (self.populations and self.random == "fitted"):
            return False
        others = [rows.exposure, rows.dispersion, *(rows.values[k] for k in self.populations)]
        return all(np.all(values == values[0]) for values in others)

    def _mean_series(self) -> Series | None:
        """The expected count along the linear predictor, where that is the quicker way."""
        rows = self.rows
        if has_log_linear_mean(self.family) or len(rows) < _MANY_ROWS:
            return None
        if not self._rows_differ_only_in_linear():
            return None
        low = np.full(len(self.draws), np.inf)
        high = -low
        for part in self.chunks(1):
            linear = self.linear(rows.take(part))
            low = np.minimum(low, linear.min(axis=1))
            high = np.maximum(high, linear.max(axis=1))
        first = rows.take(slice(1))
        effects = list(self._unknown_effects(first))

        def mean(linear: np.ndarray) -> np.ndarray:
            distribution = self.given_linear(linear, first.exposure, first.dispersion)
            for effect in effects:
                distribution = distribution.add_effect(effect)
            return distribution.mean()

        def mean_in_chunks(linear: np.ndarray) -> np.ndarray:
            parts = (part for part in self.chunks() if part.start < linear.shape[1])
            return np.hstack([mean(linear[:, part]) for part in parts])

        return interpolate(mean_in_chunks, low, high, len(rows))

    def expected(
        self, summarise: Callable[[np.ndarray], np.ndarray] = lambda x: x, precise: bool = False
    ) -> np.ndarray:
        """Expected counts by draw and row, or what a function makes of each chunk of them.

        Very many may have only six digits, unless they must be `precise`.
        """
        by_draw = len(self.rows) * self.components
        is_rough = by_draw * len(self.draws) >= _MANY_VALUES
        is_rough &= not precise and not has_log_link(self.family)
        series = None if is_rough and by_draw < _VALUES_FOR_A_SERIES else self._mean_series()
        if series is None and is_rough:
            return self.collect(lambda distribution, _: summarise(distribution.rough_mean()))
        if series is None:
            return self.collect(lambda distribution, _: summarise(distribution.mean()))
        parts = with_bar(list(self.chunks(1)))
        found = [summarise(series(self.linear(self.rows.take(part)))) for part in parts]
        return np.concatenate(found, axis=-1)
