"""The rows' latent values, and the parameters of the noise and the rounding."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.design.distinct import distinct, row_keys
from countmix.native.batch import batch
from countmix.native.calls import run
from countmix.native.compiler import inlined, kernel
from countmix.rounding.bins import count_bin, offset_and_stretch
from countmix.rounding.rounding import Rounding


class Rows(NamedTuple):
    """One entry a row."""

    latent: np.ndarray
    fitted: np.ndarray  # The linear predictor.
    bin: np.ndarray  # Index into the distinct counts.
    kind: np.ndarray  # Index into the distinct pairs of exposure and dispersion row.
    lag: np.ndarray  # Index into the distinct lags; 0 starts a series, and follows the last row.
    sharpness: np.ndarray  # One over the sd of the row's mixture component.


class Tables(NamedTuple):
    """What the parameters imply for each distinct count, kind of row, and lag."""

    bins: np.ndarray  # Lower edge, upper edge, width.
    kinds: np.ndarray  # Offset, stretch, one over the sd.
    links: np.ndarray  # Correlation c with the row before, 1 / (1 - c^2), its root, and c times it.


class Noise(NamedTuple):
    """The parameters are log sd, the dispersion coefficients, rho, the power, and `WEIGHT`."""

    value: np.ndarray
    densities: np.ndarray
    counts: np.ndarray
    kinds: np.ndarray  # Log exposure, then the dispersion row.
    lags: np.ndarray
    upper: float
    log_reference: float
    tables: Tables
    built_for: np.ndarray  # The power that the tables hold.
    bins: np.ndarray  # Room for a batch of rows.


RHO, POWER, WEIGHT = -3, -2, -1


@inlined
def wide_weight(root: Any) -> Any:
    """The wide component's weight, which stays below a half because near 1 is normal again.

    It is sampled as a cube root, on which the prior's spike at zero is flat.
    """
    return 0.5 * root * root * root


@kernel
def refresh_links(noise: Noise, rho: float) -> None:
    """Bring the correlations up to date."""
    links = noise.tables.links
    for k in range(1, len(noise.lags)):
        links[k, 0] = rho ** noise.lags[k]
        links[k, 1] = 1.0 / (1.0 - links[k, 0] ** 2)
        links[k, 2], links[k, 3] = math.sqrt(links[k, 1]), links[k, 0] * links[k, 1]


@kernel
def refresh(noise: Noise) -> None:
    """Bring all tables up to date."""
    value, bins, kinds = noise.value, noise.tables.bins, noise.tables.kinds
    power = value[POWER]
    if power != noise.built_for[0]:
        noise.built_for[0] = power
        for k in range(len(bins)):
            bins[k, 0], bins[k, 1], bins[k, 2] = count_bin(noise.counts[k], noise.upper, power)
        for k in range(len(kinds)):
            line = offset_and_stretch(noise.kinds[k, 0], noise.log_reference, power)
            kinds[k, 0], kinds[k, 1] = line
    for k in range(len(kinds)):
        log_sd = value[0]
        for column in range(1, noise.kinds.shape[1]):
            log_sd += value[column] * noise.kinds[k, column]
        kinds[k, 2] = math.exp(-log_sd)
    refresh_links(noise, value[RHO])


@inlined
def bin_around(rows: Rows, tables: Tables, i: int, centre: float, scale: float) -> tuple:
    """Row i's lower edge, upper edge and width, measured from `centre` and times `scale`."""
    count, kind = rows.bin[i], rows.kind[i]
    shift, stretch = (tables.kinds[kind, 0] - centre) * scale, tables.kinds[kind, 1] * scale
    bins = tables.bins
    return (
        shift + stretch * bins[count, 0],
        shift + stretch * bins[count, 1],
        stretch * bins[count, 2],
    )


@inlined
def inverse_sd(rows: Rows, tables: Tables, i: int) -> float:
    """One over the sd of row i, given its mixture component."""
    return tables.kinds[rows.kind[i], 2] * rows.sharpness[i]


@inlined
def standardised(rows: Rows, tables: Tables, i: int) -> float:
    """Row i's residual over its sd."""
    return (rows.latent[i] - rows.fitted[i]) * inverse_sd(rows, tables, i)


def jitter(arrays: Arrays) -> float:
    """The sd that remains without noise, to keep systems solvable: 1e-4 of the narrowest bin."""
    residual, counts = arrays.residual, np.maximum(arrays.residual.counts, 1)
    rounding = Rounding(
        np.nan_to_num(residual.power), residual.reference, exposure=residual.exposure
    )
    narrowest = np.min(rounding.threshold(counts + 1) - rounding.threshold(counts))
    return 1e-4 * float(np.clip(narrowest, 1e-6 * arrays.scale, arrays.scale))


def sampled(arrays: Arrays) -> np.ndarray:
    """The positions of the parameters that are sampled, in the order of their densities."""
    size = arrays.residual.dispersion.shape[1] + 4
    last = {"rho": size + RHO, "power": size + POWER, "weight": size + WEIGHT}
    return np.array([last.get(name, k) for k, name in enumerate(arrays.residual.densities)], int)


def start(arrays: Arrays, generator: np.random.Generator) -> tuple[Rows, Noise]:
    """A dispersed starting point, with each latent value inside its bin."""
    residual, size = arrays.residual, len(arrays.cell)
    counts, count = np.unique(residual.counts, return_inverse=True)
    kinds = np.column_stack([np.log(residual.exposure), residual.dispersion])
    first, kind = distinct(row_keys(kinds))
    gaps = np.zeros(size) if residual.lags is None else np.nan_to_num(residual.lags, posinf=0.0)
    lags, lag = np.unique(np.append(gaps, 0.0), return_inverse=True)

    value = np.zeros(kinds.shape[1] + 3)
    value[0] = math.log(arrays.scale * generator.uniform(0.4, 1.2))
    value[RHO] = generator.uniform(0.05, 0.6) if residual.lags is not None else 0.0
    value[POWER] = generator.uniform(0.2, 0.9) if math.isnan(residual.power) else residual.power
    value[WEIGHT] = generator.uniform(0.2, 0.7) if residual.kind == "mixture" else 0.0
    densities = np.zeros((len(value), 8))
    densities[sampled(arrays)] = np.reshape(list(residual.densities.values()), (-1, 8))
    links = np.tile([0.0, 1.0, 1.0, 0.0], (len(lags), 1))
    tables = Tables(np.zeros((len(counts), 3)), np.zeros((len(first), 3)), links)
    noise = Noise(
        value,
        densities,
        counts.astype(float),
        kinds[first],
        lags,
        float(residual.upper),
        math.log(residual.reference),
        tables,
        np.array([np.nan]),
        batch(),
    )
    run(refresh, noise)

    rounding = Rounding(value[POWER], residual.reference, exposure=residual.exposure)
    indices = (index.astype(np.uint32) for index in (count, kind, lag))
    latent = rounding.threshold(residual.counts + 0.5)
    return Rows(latent, np.zeros(size), *indices, np.ones(size)), noise  # type: ignore[call-arg]
