"""Draws from the prior, in the same form as draws from the posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from countmix.design.arrays import Arrays, Block, Grouping
from countmix.design.assemble import assemble
from countmix.design.design import Design
from countmix.errors import DataError
from countmix.posterior.draws.centring import report
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.prediction import refuse_large
from countmix.priors import Density
from countmix.sampler.latent import noise
from countmix.sampler.loglink import parameters
from countmix.sampler.random.effects import slots_for
from countmix.sampler.random.scales import SPREAD_SHAPE
from countmix.sampler.run.chain import Run
from countmix.sampler.smooths.blocks import precision_builder

_MOST_TRIES = 100_000


def _draw(density: Density, size: int, rng: np.random.Generator) -> np.ndarray:
    low, high, centre, a, b, c, d, q, t = density
    if t:
        df = 2 * t - 1
        return centre + rng.standard_t(df, size) / math.sqrt(df * q)
    if high < math.inf:
        return low + (high - low) * rng.beta((a + 1) / c, b + 1, size) ** (1 / c)
    if q:
        return rng.normal(centre, (2 * q) ** -0.5, size)
    # exp(c y) is a gamma variate, or the ratio of two. The clip only keeps vague priors finite.
    grown = rng.gamma(a / c, size=size) / (b or np.maximum(rng.gamma(d - a / c, size=size), 1e-300))
    return centre + np.clip(np.log(np.maximum(grown, 1e-300)) / c, -100, 100)


def _draw_all(densities: Sequence[Density], size: int, rng: np.random.Generator) -> np.ndarray:
    return np.reshape([_draw(density, size, rng) for density in densities], (-1, size)).T.copy()


def _block(block: Block, size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Hyperparameters and coefficients; a monotone spline's are redrawn until they are in order."""
    precision, build = precision_builder(block)
    found = []
    tries = accepted = 0
    while accepted < size:
        if tries > _MOST_TRIES + 500 * accepted:
            raise DataError(
                f"Too few prior draws of {block.name} are monotone to simulate this many."
            )
        batch = min(max(size - accepted, tries), 1 + 1_000_000 // block.size**2)
        hypers = _draw_all(block.densities, batch, rng)
        precisions = np.zeros((batch, *precision.matrix.shape))
        for k in range(batch):
            precision.hyper[:] = hypers[k]
            build()
            precisions[k] = precision.matrix
        sizes, axes = np.linalg.eigh(precisions)
        sds = np.maximum(sizes, 1e-16 * sizes[:, -1:])[:, None] ** -0.5
        values = (sds * rng.standard_normal((batch, block.copies, block.size))) @ axes.transpose(
            0, 2, 1
        )
        if block.order:  # The prior is symmetric.
            values *= np.sign(block.order * (values[..., -1:] - values[..., :1]))
        keep = np.all(block.order * np.diff(values) >= 0, axis=(1, 2))
        found.append(np.hstack([hypers, values.reshape(batch, -1)])[keep])
        tries += batch
        accepted += keep.sum()
    both = np.vstack(found)[:size]
    return both[:, : len(block.typical)], both[:, len(block.typical) :]


def _factor(grouping: Grouping, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    slots, effects = slots_for(grouping), grouping.values.shape[1]
    partial = np.tile(np.eye(effects), (size, 1, 1))
    for (a, b), density in grouping.correlations.items():
        partial[:, a, b] = _draw(density, size, rng)
    left = np.cumprod(np.dstack([np.ones((size, effects)), 1 - partial[..., :-1] ** 2]), axis=2)
    sds = np.exp(_draw_all(grouping.sd_densities, size, rng))
    root = sds[:, grouping.sd_of_effect, None] * partial * np.sqrt(left)
    shares = rng.beta(1, SPREAD_SHAPE, sds.shape)[:, grouping.sd_of_effect, None]
    share = {"normal": 0.0, "dp": 1.0}.get(grouping.distribution, shares)
    spread, base = root * np.sqrt(1 - share), root * np.sqrt(share)
    breaks = np.hstack([rng.beta(1, grouping.alpha, (size, slots - 1)), np.ones((size, 1))])
    weight = breaks * np.cumprod(np.hstack([np.ones((size, 1)), 1 - breaks[:, :-1]]), axis=1)
    atom = rng.standard_normal((size, slots, effects)) @ base.transpose(0, 2, 1)
    label = np.array([rng.choice(slots, grouping.levels, p=w / w.sum()) for w in weight])
    value = special.ndtri(rng.random((size, grouping.levels, effects))) @ spread.transpose(0, 2, 1)
    value += np.take_along_axis(atom, label[..., None], axis=1)
    sizes = np.array([np.bincount(labels, minlength=slots) for labels in label])
    found = {
        "atom": atom,
        "weight": weight,
        "size": sizes,
        "spread": spread,
        "value": value,
        "label": label,
        "tail": np.zeros((size, 1)),
    }
    return {f"{field}/{grouping.name}": values for field, values in found.items()}


def _parameters(arrays: Arrays, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    residual = arrays.residual
    sampled = _draw_all(list(residual.densities.values()), size, rng)
    if residual.family:
        return parameters.by_name(residual, sampled)
    at = noise.positions(residual)
    values = np.zeros((size, at.shift + 1))
    values[:, at.log_sd] = math.log(noise.jitter(arrays))
    values[:, at.power] = residual.power
    values[:, noise.sampled(residual)] = sampled
    return noise.by_name(residual, values)


def raw_prior(arrays: Arrays, size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Independent draws, under the names that a chain records."""
    raw = {f"parameter/{name}": x for name, x in _parameters(arrays, size, rng).items()}
    columns = []
    for block in arrays.blocks:
        raw[f"hyper/{block.name}"], values = _block(block, size, rng)
        columns.append(values)
    white = rng.standard_normal((len(arrays.fixed_mean), size))
    fixed = (
        arrays.fixed_mean + np.linalg.solve(np.linalg.cholesky(arrays.fixed_precision).T, white).T
    )
    raw["coefficients"] = np.hstack([*columns, fixed])
    for grouping in arrays.groupings:
        raw |= _factor(grouping, size, rng)
    tallies = {name: np.zeros(1, int) for name in ("failures", "abandoned", "strain")}
    return raw | tallies | {"stride": np.ones(1, int)}


def prior_draws(design: Design, size: int, seed: int) -> Posterior:
    """As one chain of `size` draws."""
    refuse_large(
        size * (design.columns + 100 + sum(len(t.groups) * len(t.names) for t in design.random)),
        "The prior draws",
    )
    arrays = assemble(design)
    rng = np.random.default_rng(seed)
    raw = raw_prior(arrays, size, rng)
    if arrays.zero:
        raw |= {f"zero/{name}": x for name, x in raw_prior(arrays.zero.arrays, size, rng).items()}
    return report(design, Run(size, 0, 1, 1, seed), raw)
