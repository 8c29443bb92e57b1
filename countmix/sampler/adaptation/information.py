"""What warm-up measures: how much each row's count says, and what that makes of the posterior."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.design.arrays import Arrays
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.batch import put
from countmix.sampler.coefficients.system import System, membership
from countmix.sampler.latent.likelihood import log_noise_mass
from countmix.sampler.latent.noise import (
    WEIGHT,
    Noise,
    Rows,
    bin_around,
    inverse_sd,
    refresh,
    shape,
)
from countmix.sampler.latent.values import given_neighbours
from countmix.sampler.random.factor import Factor

_STEP = 0.05  # In sds, for differences in the linear predictor.
_NORMAL = (0.0, 0.0, 0.0, 1.0)  # As a `noise.shape`.
_NUDGE = 1e-4  # For differences in the noise parameters.


class Survey(NamedTuple):
    """Sums over a few states of one chain, by row."""

    share: np.ndarray  # The share of a latent value's information that its count keeps.
    precision: np.ndarray  # That of the latent value.
    information: np.ndarray  # Minus the second derivative of the log likelihood in the predictor.
    mixed: np.ndarray  # Its mixed derivative in the predictor and each noise parameter.
    fitted: np.ndarray
    noise: np.ndarray  # The sampled parameters.


def blank(rows: int, parameters: int) -> Survey:
    """No states seen."""
    return Survey(
        *np.zeros((3, rows)), np.zeros((parameters, rows)), np.zeros(rows), np.zeros(parameters)
    )  # type: ignore[call-arg]


@kernel
def _log_mass(noise: Noise, edges: tuple, shift: float, mixture: tuple) -> float:
    put(noise.bins, 0, (edges[0] - shift, edges[1] - shift, edges[2]))
    return log_noise_mass(noise.bins, 0, mixture)


@kernel
def _derivatives(noise: Noise, edges: tuple, mixture: tuple, second: bool) -> float:
    """The first derivative of a bin's log mass in its mean, or minus the second."""
    up, down = _log_mass(noise, edges, _STEP, mixture), _log_mass(noise, edges, -_STEP, mixture)
    if second:
        return (2.0 * _log_mass(noise, edges, 0.0, mixture) - up - down) / _STEP**2
    return (up - down) / (2.0 * _STEP)


@kernel
def _add_derivative(rows: Rows, noise: Noise, second: bool, times: float, out: np.ndarray) -> None:
    """In the predictor, as though the rows were independent."""
    refresh(noise)
    mixture = shape(noise)
    for i in range(len(out)):
        scale = noise.tables.kinds[rows.kind[i], 2]
        edges = bin_around(rows, noise.tables, i, rows.fitted[i], scale)
        out[i] += (
            times
            * (scale * scale if second else scale)
            * _derivatives(noise, edges, mixture, second)
        )


@kernel
def measure(rows: Rows, noise: Noise, free: np.ndarray, survey: Survey) -> None:
    """Add the current state."""
    for i in range(len(rows.latent)):
        centre, scale = given_neighbours(rows, noise.tables, i)
        bend = _derivatives(noise, bin_around(rows, noise.tables, i, centre, scale), _NORMAL, True)
        survey.share[i] += min(max(bend, 0.0), 1.0)
        survey.precision[i] += inverse_sd(rows, noise.tables, i) ** 2
        survey.fitted[i] += rows.fitted[i]
    for c in range(len(free)):
        saved = noise.value[free[c]]
        survey.noise[c] += saved
        if free[c] == len(noise.value) + WEIGHT:
            continue  # It roams far where it has no effect, so nothing should follow it.
        for nudge in (_NUDGE, -_NUDGE):
            noise.value[free[c]] = saved + nudge
            _add_derivative(rows, noise, False, 0.5 / nudge, survey.mixed[c])
        noise.value[free[c]] = saved
    _add_derivative(rows, noise, True, 1.0, survey.information)


class Approximation:
    """A Gaussian posterior for coefficients and effects, with a given precision for each row."""

    def __init__(
        self, arrays: Arrays, system: System, factors: list[Factor], weight: np.ndarray
    ) -> None:
        self.weight, self.cells, self.cell = weight, arrays.cells, arrays.cell
        self.in_cell = membership(arrays.cell, arrays.cells.shape[0])
        by_cell = sparse.diags_array(weight @ self.in_cell)
        prior = system.prior + np.tril(system.prior, -1).T
        self.given_effects = (self.cells.T @ (by_cell @ self.cells)).toarray() + prior
        self.factors = [self._factor(factor) for factor in factors]
        self.precisions = [
            self.given_effects - (cross.T @ (covariance @ cross)).toarray()
            for _, _, covariance, cross in self.factors
        ] or [self.given_effects]

    def _factor(self, factor: Factor) -> tuple:
        grouping, effects = factor.grouping, factor.effects
        (rows, size), levels = grouping.values.shape, grouping.levels
        columns = (grouping.level[:, None] * size + np.arange(size)).ravel()
        starts = np.arange(rows + 1) * size
        design = sparse.csr_array((grouping.values.ravel(), columns, starts), (rows, levels * size))
        weighted = sparse.csr_array(design.T.multiply(self.weight))
        information = (weighted @ grouping.values).reshape(levels, size, size)
        prior = effects.spread @ effects.spread.T + effects.base @ effects.base.T
        blocks = np.linalg.inv(information + np.linalg.inv(prior))
        covariance = sparse.bsr_array((blocks, np.arange(levels), np.arange(levels + 1))).tocsr()
        return design, information, covariance, (weighted @ self.in_cell) @ self.cells

    def respond(
        self, push: np.ndarray, directions: np.ndarray | None = None
    ) -> tuple[np.ndarray, list]:
        """How the mode moves when the rows' gradients gain each column of `push`.

        Returns the coefficients' directions (unless they are given), and for each factor its
        levels' information and what is left of the push for them.
        """
        fits = [np.zeros_like(push) for _ in self.factors]
        pulls: list[tuple] = []
        found, weight = directions, self.weight[:, None]
        if not self.factors and found is None:
            found = np.linalg.solve(self.given_effects, self.cells.T @ (self.in_cell.T @ push))
        for _ in range(3 if len(fits) > 1 else 1):
            pulls = []
            for k, (design, information, covariance, cross) in enumerate(self.factors):
                left = push - weight * (sum(fits) - fits[k])
                pull = design.T @ left
                if directions is None:
                    score = self.cells.T @ (self.in_cell.T @ left) - cross.T @ (covariance @ pull)
                    found = np.linalg.solve(self.precisions[k], score)
                pull = pull - cross @ found
                fits[k] = design @ (covariance @ pull)
                pulls.append((information, pull.T.reshape(-1, *information.shape[:2])))
        assert found is not None
        return found.T, pulls


def slowness(observed: np.ndarray, augmented: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The share of its posterior that one Gibbs step crosses in each direction, slowest first."""
    shares, directions = linalg.eigh(observed, augmented)
    shares = np.maximum(shares, 1e-15)
    return shares, directions / np.sqrt(shares)
