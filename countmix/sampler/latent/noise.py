"""The rows' latent values, and the parameters of the noise and the rounding."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from countmix.design.arrays import Arrays
from countmix.design.data.distinct import distinct, row_keys
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.batch import batch
from countmix.native.numerics.slicing import log_prior
from countmix.rounding.bins import count_bin, offset_and_stretch
from countmix.rounding.mixtures import WIDE_RATIOS, component_means, narrow_sd
from countmix.rounding.rounding import Rounding


class Rows(NamedTuple):
    """One entry a row."""

    latent: np.ndarray
    fitted: np.ndarray  # The linear predictor.
    bin: np.ndarray  # Index into the distinct counts.
    kind: np.ndarray  # Index into the distinct pairs of exposure and dispersion row.
    lag: np.ndarray  # Index into the distinct lags; 0 starts a series, and follows the last row.
    sharpness: np.ndarray  # The narrow sd over that of the row's mixture component.
    offset: np.ndarray  # That component's mean.


class Tables(NamedTuple):
    """What the parameters imply for each distinct count, kind of row, and lag."""

    bins: np.ndarray  # Lower edge, upper edge, width.
    kinds: np.ndarray  # Offset, stretch, one over the sd of the narrow component.
    links: np.ndarray  # Correlation c with the row before, 1 / (1 - c^2), its root, and c times it.


class Noise(NamedTuple):
    """The parameters are log sd, the dispersion coefficients, rho, power, weight and shift."""

    value: np.ndarray
    densities: np.ndarray
    counts: np.ndarray
    kinds: np.ndarray  # Log exposure, then the dispersion row.
    lags: np.ndarray
    upper: float
    log_reference: float
    ratio: float  # Of the wide component's sd to the narrow one's.
    tables: Tables
    built_for: np.ndarray  # The power that the tables hold.
    bins: np.ndarray  # Room for a batch of rows.


RHO, POWER, WEIGHT, SHIFT = -4, -3, -2, -1


@inlined
def wide_weight(root: Any) -> Any:
    """The wide component's weight, which stays below a half because near 1 is normal again.

    It is sampled as a cube root, on which a prior's spike at zero is flat.
    """
    return 0.5 * root * root * root


@inlined
def shape(noise: Noise) -> tuple:
    """The wide weight, the two means in narrow sds, and the narrow sd over the wide."""
    weight = wide_weight(noise.value[WEIGHT])
    narrow, wide = component_means(weight, noise.value[SHIFT])
    return weight, narrow, wide, 1.0 / noise.ratio


@kernel
def _log_narrow_share(noise: Noise, shift: float) -> float:
    return math.log(narrow_sd(wide_weight(noise.value[WEIGHT]), shift, noise.ratio))


@kernel
def log_narrow_sd(noise: Noise) -> float:
    """The log sd of the narrow component, which for normal noise is the only one."""
    return noise.value[0] + _log_narrow_share(noise, noise.value[SHIFT])


@kernel
def _rescaled(noise: Noise, log_narrow: float) -> tuple[float, float]:
    shift = noise.value[SHIFT] * math.exp(log_narrow_sd(noise) - log_narrow)
    return log_narrow - _log_narrow_share(noise, shift), shift


@kernel
def log_prior_rescaled(noise: Noise, log_narrow: float) -> float:
    """The log prior, with its Jacobian, of what `rescale` would give."""
    log_sd, shift = _rescaled(noise, log_narrow)
    total = log_prior(noise.densities, 0, log_sd)
    if shift != 0.0:
        total += log_prior(noise.densities, SHIFT, shift) - log_narrow
    return total


@kernel
def rescale(noise: Noise, log_narrow: float) -> None:
    """Change the components' sds but not their means, so that the rows' offsets still hold."""
    noise.value[0], noise.value[SHIFT] = _rescaled(noise, log_narrow)
    refresh(noise)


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
    typical = log_narrow_sd(noise)
    for k in range(len(kinds)):
        log_sd = typical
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
def deviation(rows: Rows, i: int) -> float:
    """Row i's latent value, less the mean of its mixture component."""
    return rows.latent[i] - rows.fitted[i] - rows.offset[i]


@inlined
def standardised(rows: Rows, tables: Tables, i: int) -> float:
    """Row i's deviation over its sd."""
    return deviation(rows, i) * inverse_sd(rows, tables, i)


def jitter(arrays: Arrays) -> float:
    """The sd that remains without noise, to keep systems solvable: 1e-4 of the narrowest bin."""
    residual, counts = arrays.residual, np.maximum(arrays.residual.counts, 1)
    rounding = Rounding(
        np.nan_to_num(residual.power), residual.reference, exposure=residual.exposure
    )
    narrowest = np.min(rounding.threshold(counts + 1) - rounding.threshold(counts))
    return 1e-4 * float(np.clip(narrowest, 1e-6 * arrays.scale, arrays.scale))


def parameters(arrays: Arrays) -> int:
    """How many there are, sampled or not."""
    return 1 + arrays.residual.dispersion.shape[1] - RHO


def sampled(arrays: Arrays) -> np.ndarray:
    """The positions of the parameters that are sampled, in the order of their densities."""
    size, last = parameters(arrays), {"rho": RHO, "power": POWER, "weight": WEIGHT, "shift": SHIFT}
    names = enumerate(arrays.residual.densities)
    return np.array([size + last[name] if name in last else k for k, name in names], int)


def start(arrays: Arrays, generator: np.random.Generator) -> tuple[Rows, Noise]:
    """A dispersed starting point, with each latent value inside its bin."""
    residual, size = arrays.residual, len(arrays.cell)
    counts, count = np.unique(residual.counts, return_inverse=True)
    kinds = np.column_stack([np.log(residual.exposure), residual.dispersion])
    first, kind = distinct(row_keys(kinds))
    gaps = np.zeros(size) if residual.lags is None else np.nan_to_num(residual.lags, posinf=0.0)
    lags, lag = np.unique(np.append(gaps, 0.0), return_inverse=True)

    value = np.zeros(parameters(arrays))
    value[0] = math.log(arrays.scale * generator.uniform(0.4, 1.2))
    value[RHO] = generator.uniform(0.05, 0.6) if residual.lags is not None else 0.0
    value[POWER] = generator.uniform(0.2, 0.9) if math.isnan(residual.power) else residual.power
    value[WEIGHT] = generator.uniform(0.2, 0.7) if "weight" in residual.densities else 0.0
    value[SHIFT] = generator.uniform(-1.5, -0.5) if "shift" in residual.densities else 0.0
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
        WIDE_RATIOS.get(residual.kind, 1.0),
        tables,
        np.array([np.nan]),
        batch(),
    )
    run(refresh, noise)

    rounding = Rounding(value[POWER], residual.reference, exposure=residual.exposure)
    indices = (index.astype(np.uint32) for index in (count, kind, lag))
    latent = rounding.threshold(residual.counts + 0.5)
    return Rows(latent, np.zeros(size), *indices, np.ones(size), np.zeros(size)), noise  # type: ignore[call-arg]
