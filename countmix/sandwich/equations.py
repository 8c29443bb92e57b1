"""Penalised Poisson estimating equations, which are right whenever the mean is.

With the means mu, weights w, `S = diag(sqrt(w mu / phi))` and R an AR(1) correlation or else the
identity, the coefficients b and the levels' effects u solve

    [X Z]' S inv(R) S (y - mu) / mu = the gradient of the penalties.

Each step of Fisher scoring is a least squares problem. Its rows are the data's, scaled by S and
whitened by R, and then one for each effect's penalty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from countmix.design.arrays import Arrays
from countmix.sandwich.elimination import chains_of_effects, solve_effects
from countmix.sandwich.penalties import LevelPenalty, Scales, SmoothPenalty

_MOST_STEPS = 100
_MOST_TUNING_STEPS = 15
_TUNED = 0.1  # A change in the log of a working parameter that is too small to matter.
_SOLVED = 1e-6  # The squared length of the last step, in standard errors.
_LARGEST_RISE = 2.0  # Of an anchor in one step: exp makes Newton's method overshoot upwards.
_LEAST_LOG_MEAN = -100.0
_LARGEST_RHO = 0.9
_ROWS_OF_POISSON = 1.0  # Added to the dispersion's sums, so that an exact fit does not make it 0.


class Problem(NamedTuple):
    """The sampler's arrays, with what only the equations need."""

    arrays: Arrays
    sampling_weights: np.ndarray | None
    fixed_root: np.ndarray  # The fixed effects' prior precision is its transpose times itself.

    @property
    def frequency(self) -> np.ndarray:
        """How many observations each row stands for."""
        frequency = self.arrays.residual.frequency
        return np.ones(len(self.arrays.cell)) if frequency is None else frequency

    @property
    def weight(self) -> np.ndarray:
        """w. Sampling weights add up to Kish's effective number of rows."""
        weights = self.sampling_weights
        return self.frequency if weights is None else weights / np.mean(weights**2)


class LeastSquares(NamedTuple):
    """One step's problem, with the effects eliminated."""

    columns: sparse.csr_array  # X, in the data's rows only.
    effect_columns: sparse.csr_array  # Z, in those and then in the penalties' rows.
    residual: np.ndarray
    precision: np.ndarray  # The diagonal of S S.
    following: np.ndarray  # F: when b changes by d, the best u changes by -F d.
    prior: np.ndarray  # P, the precision of b's penalty.
    root: np.ndarray  # L, lower triangular: `L L' = A`, the information on b with P in it.
    step: np.ndarray
    effect_step: np.ndarray
    squared_length: float


def _block_diagonal(blocks: np.ndarray) -> sparse.bsr_array:
    count = len(blocks)
    return sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1)))


def _whitener(rho: float, lags: np.ndarray) -> sparse.csr_array:
    """It turns AR(1) noise into its innovations."""
    follows = np.isfinite(lags)
    link = np.where(follows, rho ** np.where(follows, lags, 1.0), 0.0)
    scale = 1 / np.sqrt(1 - np.minimum(link**2, 0.99))
    return sparse.csr_array(sparse.diags_array([scale, -(link * scale)[1:]], offsets=[0, -1]))


class Solution:
    """The solved equations. `linear` is their least squares problem at the solution."""

    def __init__(self, problem: Problem, scales: Scales, serial: bool = True) -> None:
        arrays = problem.arrays
        self.problem = problem
        self.counts = arrays.residual.counts
        self._weight = problem.weight
        self._lags = arrays.residual.lags if serial else None
        self.smooths: list[SmoothPenalty] = []
        start = 0
        for block, hyper in zip(arrays.blocks, scales.smooths, strict=True):
            self.smooths.append(SmoothPenalty(block, hyper, start))
            start += block.size * block.copies
        self.fixed = slice(start, arrays.cells.shape[1])
        self.factors: list[LevelPenalty] = []
        self._offset = np.log(arrays.residual.exposure)
        effects = 0
        for grouping, known in zip(arrays.groupings, scales.factors, strict=True):
            self.factors.append(LevelPenalty(grouping, known, effects))
            self._offset += grouping.values @ known.mean
            effects = self.factors[-1].places.stop
        self._chain = chains_of_effects(arrays.groupings)
        self.design = arrays.cells[arrays.cell]
        none = sparse.csr_array((len(self.counts), 0))
        self._effect_design = sparse.hstack([none, *(f.design for f in self.factors)], "csr")
        self._prior_mean = np.concatenate([np.zeros(start), arrays.fixed_mean])
        self.coefficients = self._prior_mean.copy()
        self.effects = np.zeros(effects)
        exposure = arrays.residual.exposure
        pooled = exposure * (self._weight @ self.counts) / (self._weight @ exposure)
        self._anchor = np.log((self.counts + pooled) / 2)
        self.dispersion = self._pearson(pooled, 1.0)
        self.rho = 0.0
        self.is_solved = self._solve()

    @property
    def mean(self) -> np.ndarray:
        """mu, by row."""
        return np.exp(self._anchor)

    @property
    def _log_mean(self) -> np.ndarray:
        return self._offset + self.design @ self.coefficients + self._effect_design @ self.effects

    def _prior(self) -> np.ndarray:
        root = self.problem.fixed_root
        blocks = [smooth.precision for smooth in self.smooths for _ in smooth.copies]
        return linalg.block_diag(*blocks, root.T @ root)

    def _linearise(self) -> LeastSquares:
        mean = self.mean
        precision = self._weight * mean / self.dispersion
        scaling = sparse.csr_array(sparse.diags_array(np.sqrt(precision)))
        if self._lags is not None:
            scaling = _whitener(self.rho, self._lags) @ scaling
        residual = scaling @ (self.counts / mean - 1 + self._anchor - self._log_mean)
        columns = scaling @ self.design
        prior = self._prior()
        information = (columns.T @ columns).toarray() + prior
        score = columns.T @ residual - prior @ (self.coefficients - self._prior_mean)
        effect_columns = self._effect_design
        following = np.zeros((0, len(score)))
        effect_score = effect_step = np.zeros(0)
        if self.factors:
            in_data = scaling @ self._effect_design
            penalties = sparse.block_diag([_block_diagonal(f.roots()) for f in self.factors], "csr")
            effect_columns = sparse.vstack([in_data, penalties], "csr")
            own = [factor.residuals(self.effects).ravel() for factor in self.factors]
            residual = np.concatenate([residual, *own])
            effect_score = effect_columns.T @ residual
            gram = sparse.csr_array(effect_columns.T @ effect_columns)
            cross = (in_data.T @ columns).toarray()
            solved = solve_effects(gram, self._chain, np.column_stack([cross, effect_score]))
            following, effect_step = solved[:, :-1], solved[:, -1]
            information -= cross.T @ following
            score -= cross.T @ effect_step
        information += 1e-11 * np.diag(np.diag(information))  # The elimination loses digits.
        root = np.linalg.cholesky(information)
        step = linalg.cho_solve((root, True), score) if len(score) else score
        return LeastSquares(
            columns=columns,
            effect_columns=effect_columns,
            residual=residual,
            precision=precision,
            following=following,
            prior=prior,
            root=root,
            step=step,
            effect_step=effect_step - following @ step,
            squared_length=float(score @ step + effect_score @ effect_step),
        )

    def _move(self) -> bool:
        """Take the step. Returns whether every anchor could follow it."""
        self.coefficients += self.linear.step
        self.effects += self.linear.effect_step
        pairs = [(self._anchor, self._log_mean)]
        pairs += [(own.anchor, own.centred_intercepts(self.effects)) for own in self.factors]
        has_followed = True
        for anchor, target in pairs:
            highest = anchor + _LARGEST_RISE
            has_followed &= bool(np.all(target <= highest))
            # A mean that fell far may return at once: only a rise past the counts overshoots.
            anchor[:] = np.clip(target, _LEAST_LOG_MEAN, np.maximum(highest, -_LARGEST_RISE))
        return has_followed

    def _pearson(self, mean: np.ndarray, left: np.ndarray | float) -> float:
        """phi. Rows with tiny means count less, as one event there would swamp the sum."""
        weight = self._weight / (mean + 1)
        squares = weight @ (self.counts - mean) ** 2 + _ROWS_OF_POISSON
        return float(squares / (weight @ (left * mean) + _ROWS_OF_POISSON))

    def _serial_correlation(self, lags: np.ndarray) -> float:
        mean = self.mean
        residual = (self.counts - mean) / np.sqrt(mean + 0.1)
        later = np.flatnonzero(np.isfinite(lags))
        now, before = residual[later], residual[later - 1]
        correlation = 2 * (now @ before) / (now @ now + before @ before + 1e-300)
        least = -_LARGEST_RHO if np.all(lags[later] % 1 == 0) else 0.0
        return float(np.clip(correlation, least, _LARGEST_RHO))

    def covariance(self) -> np.ndarray:
        """inv(A), which would be b's covariance if the working variances were right."""
        inverse = np.linalg.inv(self.linear.root)
        return inverse.T @ inverse

    def _working(self) -> np.ndarray:
        loosenings = [smooth.loosening for smooth in self.smooths]
        return np.append(np.log([self.dispersion, *loosenings]), 3 * self.rho)

    def _tune(self) -> bool:
        """Estimate phi, rho and the smooths' loosening anew. Returns whether they stayed put."""
        before = self._working()
        covariance = self.covariance()
        frequency = self.problem.frequency
        fitted = len(covariance) - np.sum(covariance * self.linear.prior)
        left = np.full(len(frequency), max(1 - fitted / frequency.sum(), 0.0))
        for factor in self.factors:
            of_rows, _ = factor.leverages(self.linear.precision)
            left *= 1 - of_rows / frequency
        self.dispersion = self._pearson(self.mean, left)
        if any(factor.grouping.levels > 0.75 * frequency.sum() for factor in self.factors):
            self.dispersion = max(self.dispersion, 1.0)  # Those effects could take all variance.
        if self._lags is not None:
            self.rho = self._serial_correlation(self._lags)
        for smooth in self.smooths:
            smooth.loosen(self.coefficients, covariance)
        return bool(np.abs(self._working() - before).max() < _TUNED)

    def _solve(self) -> bool:
        is_tuned = has_followed = False
        for steps in range(_MOST_STEPS):
            self.linear = self._linearise()
            if is_tuned and has_followed and self.linear.squared_length < _SOLVED:
                return True
            has_followed = self._move()
            if not is_tuned and steps > 0:
                is_tuned = self._tune() or steps >= _MOST_TUNING_STEPS
        return False

    @property
    def tempering(self) -> float:
        """What an independent Poisson likelihood overstates the information on a slow trend by."""
        rho = max(self.rho, 0.0)
        return self.dispersion * (1 + rho) / (1 - rho)


def solve(problem: Problem, scales: Scales) -> Solution:
    """With a working AR(1) the equations have no objective, and may need to do without it."""
    with np.errstate(over="ignore", invalid="ignore"):
        solution = Solution(problem, scales)
        if not solution.is_solved and problem.arrays.residual.lags is not None:
            return Solution(problem, scales, serial=False)
    return solution
