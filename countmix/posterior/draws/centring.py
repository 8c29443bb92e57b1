"""From the sampler's draws to the reported ones.

Units are restored, and each mean that a fixed effect can carry is moved into it: a spline's level,
and the mean of a Dirichlet process. The linear predictor of every row stays as it was.

Each draw is worked on by itself, so it comes out the same to the last bit in a run of any length.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from countmix.design.design import Design
from countmix.design.terms.standardise import independent
from countmix.errors import DataError
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.run.chain import Run

_MOST_STRAIN = 10.0  # Residual sds; without noise, more means that no curve fits every bin.
_DRAWS_AT_ONCE = 32


class _Unpenalised:
    """The fixed effects and the smooths' trends, as a basis."""

    def __init__(self, design: Design) -> None:
        fixed = len(design.fixed.names)
        matrix = sparse.csr_array(sparse.hstack([*design.bases, design.fixed.training]))
        shapes = sparse.csc_array(sparse.block_diag([design.trends, sparse.eye_array(fixed)]))
        shapes = shapes[:, np.roll(np.arange(shapes.shape[1]), fixed)]
        columns = matrix @ shapes
        gram = (columns.T @ columns).toarray()
        keep = np.flatnonzero(independent(gram))
        self.shapes = shapes[:, keep]
        self.columns = columns[:, keep]
        self.gram = gram[np.ix_(keep, keep)]

    def express(self, column: np.ndarray) -> np.ndarray | None:
        """Coefficients that give this column exactly, if there are any."""
        weights = np.linalg.solve(self.gram, self.columns.T @ column)
        exact = np.abs(self.columns @ weights - column).max() < 1e-6 * np.abs(column).max()
        return self.shapes @ weights if exact else None


def _each_times(draws: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`draws @ matrix`. In one product, the rounding would depend on the number of draws."""
    return (draws[:, None, :] @ matrix)[:, 0]


def _centre_smooths(design: Design, basis: _Unpenalised, coefficients: np.ndarray) -> None:
    for smooth, block in zip(design.smooths, design.blocks, strict=True):
        if (weights := smooth.level_weights()) is None:
            continue
        level, multiplier = smooth.copy_and_multiplier(design.rows)
        for copy in range(smooth.copies):
            if (into := basis.express(multiplier * (level == copy))) is not None:
                own = coefficients[:, block][:, copy * smooth.size : (copy + 1) * smooth.size]
                mean = _each_times(own, weights[:, None])
                own -= mean
                for column in np.flatnonzero(np.abs(into) > 1e-13):
                    coefficients[:, column] += mean[:, 0] * into[column]


def _carry_mean_curves(design: Design, k: int, mean: np.ndarray, coefficients: np.ndarray) -> None:
    """Move each of the factor's mean curves into a population's spline on the same knots."""
    for curve, columns in design.random[k].curves.items():
        for smooth, block in zip(design.smooths, design.blocks, strict=True):
            if curve.is_carried_by(smooth):
                moved = _each_times(mean[:, columns] * curve.relative_sds, curve.shapes.T)
                coefficients[:, block] += np.tile(moved, smooth.copies)
                mean[:, columns] = 0.0


def _centre_factor(
    design: Design, k: int, raw: dict, basis: _Unpenalised, arrays: dict[str, np.ndarray]
) -> None:
    term = design.random[k]
    atoms, weights, effects = (
        raw.pop(f"{field}/{term.name}") for field in ("atom", "weight", "value")
    )
    mean = np.einsum("sk,ska->sa", weights, atoms)
    effects -= mean[arrays["kept"], None]
    atoms -= mean[:, None]
    _carry_mean_curves(design, k, mean, arrays["coefficients"])
    for a, column in enumerate(term.training.T):
        if mean[:, a].any() and (into := basis.express(column)) is not None:
            arrays["coefficients"] += np.outer(mean[:, a], into)
            mean[:, a] = 0.0
    for start in range(0, len(effects), _DRAWS_AT_ONCE):  # In place: no array of a fit is larger.
        some = effects[start : start + _DRAWS_AT_ONCE]
        some[:] = some @ term.transform.T
    arrays[f"effects/{k}"] = effects
    arrays[f"weights/{k}"] = weights
    arrays[f"atoms/{k}"] = atoms @ term.transform.T
    arrays[f"mean/{k}"] = _each_times(mean, term.transform.T)
    arrays[f"spread/{k}"] = term.transform @ raw[f"spread/{term.name}"]
    arrays[f"clusters/{k}"] = np.count_nonzero(raw[f"size/{term.name}"], axis=1)
    arrays[f"labels/{k}"] = raw.pop(f"label/{term.name}").astype(np.uint16)
    arrays[f"tail/{k}"] = raw[f"tail/{term.name}"][:, 0]


def _zero_part(design: Design, raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Its effects are normal intercepts, so they have no mean to move and no unit to restore."""
    if design.zero is None:
        return {}
    coefficients = _each_times(raw["zero/coefficients"], design.zero.fixed.transform.T)
    arrays = {"zero/coefficients": coefficients}
    for k, term in enumerate(design.zero.random):
        arrays[f"zero/effects/{k}"] = raw[f"zero/value/{term.name}"][..., 0]
        arrays[f"zero/sd/{k}"] = np.abs(raw[f"zero/spread/{term.name}"][:, 0, 0])
    return arrays


class Reporter:
    """Converts coefficients, by draw, between the sampler's columns and the reported ones."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._fixed = slice(design.columns - len(design.fixed.names), None)
        self._back = np.linalg.inv(design.fixed.transform)

    @cached_property
    def _basis(self) -> _Unpenalised:
        return _Unpenalised(self._design)

    def reported(self, coefficients: np.ndarray) -> np.ndarray:
        """With the smooths' levels moved out, in the data's units."""
        found = coefficients.copy()
        if self._design.smooths:
            _centre_smooths(self._design, self._basis, found)
        found[:, self._fixed] = found[:, self._fixed] @ self._design.fixed.transform.T
        return found

    def standardised(self, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients of the sampler's columns that give the same linear predictor."""
        found = coefficients.copy()
        found[:, self._fixed] = found[:, self._fixed] @ self._back.T
        return found


def report_parameters(design: Design, raw: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The arrays of the counts' distribution."""
    arrays = {name.partition("/")[2]: raw[name] for name in raw if name.startswith("parameter/")}
    arrays["dispersion"] = _each_times(arrays["dispersion"], design.dispersion.transform.T)
    return arrays


def report(design: Design, run: Run, raw: dict[str, np.ndarray], first: int = 0) -> Posterior:
    """Takes over the arrays in `raw`, which hold each chain's `run.draws` draws after its `first`."""
    posterior = report_predictor(design, run, raw, first)
    return replace(posterior, arrays=posterior.arrays | report_parameters(design, raw))


def report_predictor(
    design: Design, run: Run, raw: dict[str, np.ndarray], first: int = 0
) -> Posterior:
    """As `report`, without the parameters of the counts' distribution."""
    if raw["strain"].max() > _MOST_STRAIN:
        raise DataError(
            "With noise=False the curve must pass through the bin of every count, "
            "and none was found. "
            "Use a richer term (a larger df or k, or kernel='matern32'), a longer "
            "warmup, or keep the noise."
        )
    stride = raw["stride"][0]
    in_chain = np.arange(-first % stride, run.draws, stride)
    arrays = {
        "kept": (run.draws * np.arange(run.chains)[:, None] + in_chain).ravel(),
        **{name: raw[name] for name in ("failures", "abandoned", "coefficients")},
        **{f"hyper/{k}": raw[f"hyper/{smooth.name}"] for k, smooth in enumerate(design.smooths)},
    }
    basis = _Unpenalised(design)
    _centre_smooths(design, basis, arrays["coefficients"])
    for k in range(len(design.random)):
        _centre_factor(design, k, raw, basis, arrays)
    fixed = arrays["coefficients"][:, design.columns - len(design.fixed.names) :]
    fixed[:] = _each_times(fixed, design.fixed.transform.T)
    return Posterior(design, run, arrays | _zero_part(design, raw))
