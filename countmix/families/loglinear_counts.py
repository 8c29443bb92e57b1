"""The distribution of counts under a log link, with any unknown effects averaged over."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from countmix.families import nodes
from countmix.families.distribution import Distribution, NormalMixture
from countmix.families.truncated import Truncated
from countmix.native.numerics.algebra import one_blas_thread
from countmix.native.numerics.exponentials import exponentials

if TYPE_CHECKING:
    from countmix.families.loglinear import LogLinear

_CHUNK = 1_000_000  # The most values by draw, row and node at a time.
_NO_EFFECT = nodes.Nodes(effect=np.zeros((1, 1, 1)), weight=np.ones((1, 1, 1)))


class Noise(NamedTuple):
    """The moments of conditioned noise, which broadcast to (draw, row)."""

    mean: np.ndarray
    variance: np.ndarray


def _in_rows(values: np.ndarray, rows: np.ndarray, axis: int = 1) -> np.ndarray:
    """Some rows of an array, in which one row may serve for all."""
    return values if values.shape[axis] == 1 else np.take(values, rows, axis=axis)


def _effect_in_rows(effect: NormalMixture, rows: np.ndarray) -> NormalMixture:
    """Rows that are alike become one, so that they share their nodes."""
    taken = [_in_rows(values, rows) for values in effect]
    return NormalMixture(*(each[:, :1] if np.all(each == each[:, :1]) else each for each in taken))


@dataclass(frozen=True)
class LogLinearCounts(Distribution):
    """It holds the arguments of `Family.distribution`, and computes nothing until it is asked."""

    family: LogLinear
    linear: np.ndarray
    exposure: np.ndarray
    dispersion: np.ndarray
    draws: Mapping[str, np.ndarray]
    effects: tuple[NormalMixture, ...] = ()
    noise: Noise | None = None
    lower: int = 0  # Smaller counts are not recorded.
    in_cells: bool = False  # Whether `cdf` is to be steady from draw to draw, and not unbiased.

    def add_effect(self, effect: NormalMixture) -> LogLinearCounts:
        """Effects are kept apart, so their components never multiply."""
        return replace(self, effects=(*self.effects, effect))

    def given_noise(self, mean: np.ndarray, variance: np.ndarray) -> LogLinearCounts:
        """It applies at each node of any effects."""
        return replace(self, noise=Noise(mean, variance))

    def linear_predictor(self) -> np.ndarray:
        """The log rate, without the exposure."""
        means = (np.sum(effect.weight * effect.mean, axis=2) for effect in self.effects)
        return sum(means, self.linear)

    @property
    def _is_loglinear(self) -> bool:
        """Whether the count's mean is mu."""
        return self.family.upper == np.inf and self.noise is None and not self.lower

    def _mu(self) -> np.ndarray:
        linear = self.linear + nodes.log_moment(self.effects, 1) if self.effects else self.linear
        mu = exponentials(linear)
        if np.all(self.exposure == 1):
            return mu
        has_all_rows = mu.shape == np.broadcast_shapes(mu.shape, np.shape(self.exposure))
        with np.errstate(over="ignore"):
            return np.multiply(mu, self.exposure, out=mu if has_all_rows else None)

    def mean(self) -> np.ndarray:
        """In closed form, unless there is a cap, truncation or conditioned noise."""
        if self._is_loglinear:
            return self._mu()
        return self._joined(lambda part, _: part._mean_of_part())

    def _mean_of_part(self) -> np.ndarray:
        return self._mu() if self._is_loglinear else self._at(self._cells()).mean()

    def variance(self) -> np.ndarray:
        """By the law of total variance."""
        _, variance = self.moments()
        return variance

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Only what has no closed form is summed over nodes."""
        function = self.family.variance_function(self._log_spread())
        if function is None or not self._is_loglinear:
            mean, variance = self._joined(lambda part, _: np.array(part._moments_over_cells()))
            return mean, variance
        mu = self._mu()
        with np.errstate(over="ignore"):
            square = function.square + (1 + function.square) * self._relative_variance()
            return mu, mu * (function.linear + np.where(square > 0, mu, 0) * square)

    def _relative_variance(self) -> np.ndarray:
        """That of exp(effects) over its squared mean, cut where it would overflow."""
        log_ratio = nodes.log_moment(self.effects, 2) - 2 * nodes.log_moment(self.effects, 1)
        return np.expm1(np.clip(log_ratio, 0, 700))

    def _moments_over_cells(self) -> tuple[np.ndarray, np.ndarray]:
        cells = self._cells()
        mean, variance = self._at(cells).moments()
        if not self._is_loglinear:
            return mean, variance
        mu = self._mu()
        if not self.effects:
            return mu, variance
        # The variance of mu within the cells is known, and would otherwise be lost.
        relative = np.expm1(cells.effect - nodes.log_moment(self.effects, 1)[..., None])
        lost = self._relative_variance() - np.sum(cells.weight * relative**2, axis=2)
        with np.errstate(over="ignore"):
            return mu, variance + mu**2 * np.maximum(lost, 0)

    def log_pmf(self, counts: np.ndarray) -> np.ndarray:
        """With unknown effects, its exponential is to be averaged over draws."""
        return self._joined(lambda part, rows: part._log_pmf_of_part(_in_rows(counts, rows, 0)))

    def _log_pmf_of_part(self, counts: np.ndarray) -> np.ndarray:
        if not self.effects:
            return self._at(_NO_EFFECT).log_pmf(counts)
        typical = np.minimum(counts, self.family.upper) + 0.5
        best = np.log(typical / self.exposure) - self.linear
        at_best = replace(self, lower=0)._at(_NO_EFFECT._replace(effect=best[..., None]))
        error = np.sqrt(np.clip(at_best.variance() / typical**2, 0.1 / typical**2, 1e6))
        focused = nodes.focused_nodes(self.effects, best, error)
        total = focused.weight.sum(axis=2)
        mixture = self._at(focused._replace(weight=focused.weight / total[..., None]))
        return mixture.log_pmf(counts) + np.log(total)

    def cdf(self, counts: np.ndarray) -> np.ndarray:
        """With unknown effects, it is to be averaged over draws."""
        return self._joined(lambda part, rows: part._cdf_of_part(_in_rows(counts, rows, -1)))

    def _cdf_of_part(self, counts: np.ndarray) -> np.ndarray:
        return (self._at(self._cells()) if self.in_cells else self._pooled()).cdf(counts)

    def zero_chance(self) -> np.ndarray:
        """Over cells."""
        if self.lower:
            return np.zeros(self.linear.shape)
        return replace(self, in_cells=True).cdf(np.zeros(1))

    def pmf(self, largest: int) -> np.ndarray:
        """Over nodes that shift from draw to draw."""
        return self._joined(lambda part, _: part._pooled().pmf(largest).T).T

    def weighted_pmf(self, largest: int, weight: np.ndarray) -> np.ndarray:
        """As `pmf`, with the probabilities at each (draw, row) multiplied by a weight."""

        def of_part(part: LogLinearCounts, rows: np.ndarray) -> np.ndarray:
            rule = part._even_nodes()
            weighted = rule._replace(weight=rule.weight * weight[:, rows, None])
            return part._at(weighted).pmf(largest).T

        return self._joined(of_part).T

    def quantile(self, probability: float, by_draw: bool = False) -> np.ndarray:
        """Over shifting nodes if the draws are mixed, and otherwise over cells."""
        if by_draw:
            return self._joined(
                lambda part, _: part._at(part._cells(probability)).quantile(probability, True)
            )
        return self._joined(lambda part, _: part._pooled().quantile(probability))

    def simulate(self, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """The linear predictor must be known."""
        return self._known().simulate(noise, rng)

    def noise_edge(self, counts: np.ndarray) -> np.ndarray:
        """The family's own."""
        return self._known().noise_edge(counts)

    def noise_bin(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The family's own."""
        return self._known().noise_bin(counts)

    def _log_spread(self) -> np.ndarray:
        """It broadcasts to (draw, row)."""
        parameter = self.family.spread_parameter()
        if parameter is None:
            return np.zeros((1, 1))
        log_spread = np.log(self.draws[parameter.key])[:, None]
        if self.dispersion.size:
            with one_blas_thread():  # Idle threads would spin for longer than the rest takes.
                return log_spread + self.draws["dispersion"] @ self.dispersion.T
        return log_spread

    def _at(self, rule: nodes.Nodes) -> Distribution:
        log_mean = (self.linear + np.log(self.exposure))[..., None] + rule.effect
        log_spread = self._log_spread()[..., None]
        if self.lower:
            given_means = partial(self.family.given_means, draws=self.draws)
            bounds = (self.lower, self.family.upper)
            return Truncated(given_means, log_mean, rule.weight, log_spread, *bounds)
        mixture = self.family.given_means(log_mean, rule.weight, log_spread, self.draws)
        return mixture.given_noise(*self.noise) if self.noise else mixture

    def _known(self) -> Distribution:
        assert not self.effects, "Noise has bins only while the linear predictor is known."
        return self._at(_NO_EFFECT)

    def _pooled(self) -> Distribution:
        return self._at(self._even_nodes())

    def _even_nodes(self) -> nodes.Nodes:
        return nodes.even_nodes(self.effects, len(self.linear)) if self.effects else _NO_EFFECT

    def _cells(self, probability: float | None = None) -> nodes.Nodes:
        return nodes.cell_nodes(self.effects, probability) if self.effects else _NO_EFFECT

    def _take(self, rows: np.ndarray, with_effects: bool) -> LogLinearCounts:
        noise = self.noise and Noise(*(_in_rows(values, rows) for values in self.noise))
        if noise and np.all(noise.mean == 0) and np.all(noise.variance == 1):
            noise = None  # As in a new series.
        return replace(
            self,
            linear=self.linear[:, rows],
            exposure=_in_rows(self.exposure, rows, 0),
            dispersion=_in_rows(self.dispersion, rows, 0),
            effects=tuple(_effect_in_rows(each, rows) for each in self.effects if with_effects),
            noise=noise,
        )

    def _parts(self) -> Iterator[tuple[LogLinearCounts, np.ndarray]]:
        """The rows with no unknown effect, which need no nodes; then the rest, a few at a time."""
        draws, rows = self.linear.shape
        unknown = np.zeros(rows, bool)
        for effect in self.effects:
            unknown |= np.any(effect.mean, axis=(0, 2)) | np.any(effect.variance, axis=(0, 2))
        known = np.flatnonzero(~unknown)
        if len(known):
            yield self._take(known, with_effects=False), known
        size = max(1, _CHUNK // (draws * nodes.MOST_NODES * self.family.components))
        rest = np.flatnonzero(unknown)
        for start in range(0, len(rest), size):
            some = rest[start : start + size]
            yield self._take(some, with_effects=True), some

    def _joined(self, function: Callable[[LogLinearCounts, np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply a function to each part and its row numbers. Its result has rows on the last axis."""
        if not self.effects:
            return function(self, np.arange(self.linear.shape[1]))
        results = [(function(part, rows), rows) for part, rows in self._parts()]
        order = np.argsort(np.concatenate([rows for _, rows in results]))
        return np.concatenate([values for values, _ in results], axis=-1)[..., order]
