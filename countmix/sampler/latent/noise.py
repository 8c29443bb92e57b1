"""The latent values, and the parameters of the noise and the rounding.

    z[i] = eta[i] + s[i] e[i],      log s[i] = log sd + dispersion row i . coefficients,

and row i's count is j exactly when `a(j) <= z[i] < a(j + 1)`. The noise e has mean 0 and variance
1. It is normal, AR(1), or a mixture of a narrow and a wide normal (see `rounding.mixtures`). Normal
noise is a mixture whose wide component has no weight.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from countmix.design.arrays import Arrays, Residual
from countmix.design.data.distinct import distinct, row_keys
from countmix.native.jit.calls import run
from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.batch import batch
from countmix.native.numerics.densities import log_prior
from countmix.priors import Density
from countmix.rounding.bins import count_bin, offset_and_stretch
from countmix.rounding.mixtures import WIDE_RATIOS, component_means, narrow_sd, wide_weight
from countmix.rounding.rounding import Rounding
from countmix.sampler.lags import Lags, index_lags, refresh_lags


class Rows(NamedTuple):
    """One entry a row."""

    latent: np.ndarray  # z.
    fitted: np.ndarray  # eta.
    bin: np.ndarray  # Index into the distinct counts.
    kind: np.ndarray  # Index into the distinct pairs of exposure and dispersion row.
    lag: np.ndarray  # Index into the distinct lags; 0 starts a series, and follows the last row.
    sharpness: np.ndarray  # The narrow sd over that of the row's mixture component.
    offset: np.ndarray  # That component's mean.


class Bins(NamedTuple):
    """Each distinct count's bin, on the scale where `a(j) = (j^power - 1) / power`."""

    counts: np.ndarray
    low: np.ndarray
    high: np.ndarray
    width: np.ndarray  # Kept apart, as `high - low` may have no digits.
    power: np.ndarray  # The one that these are for.


class Kinds(NamedTuple):
    """Each distinct pair of exposure and dispersion row. Its edges are `offset + stretch * bin`."""

    log_exposure: np.ndarray
    dispersion: np.ndarray
    offset: np.ndarray
    stretch: np.ndarray
    inverse_sd: np.ndarray  # Of the narrow component.


class Positions(NamedTuple):
    """Where each parameter is in `Noise.value`."""

    log_sd: int
    dispersion: int  # The first of its coefficients.
    rho: int
    power: int
    weight_root: int  # See `wide_weight`.
    shift: int


class Noise(NamedTuple):
    """The parameters, and the tables that `refresh` derives from them."""

    value: np.ndarray  # One vector, so that a step can move any set of them.
    at: Positions
    densities: np.ndarray  # The prior of each that is sampled.
    upper: float
    log_reference: float
    ratio: float  # Of the wide component's sd to the narrow one's.
    bins: Bins
    kinds: Kinds
    lags: Lags
    batch: np.ndarray  # See `native.numerics.batch`.


class Mixture(NamedTuple):
    """The shape of the noise, in sds of its narrow component."""

    weight: float  # Of the wide component.
    narrow_mean: float
    wide_mean: float
    wide_sharpness: float  # One over the wide component's sd.


@inlined
def mixture_of(noise: Noise) -> Mixture:
    """At the current parameters."""
    weight = wide_weight(noise.value[noise.at.weight_root])
    narrow_mean, wide_mean = component_means(weight, noise.value[noise.at.shift])
    return Mixture(weight, narrow_mean, wide_mean, 1.0 / noise.ratio)


@kernel
def log_narrow_share(noise: Noise, shift: float) -> float:
    """The log of the narrow component's sd over that of the whole noise, at this shift."""
    weight = wide_weight(noise.value[noise.at.weight_root])
    return math.log(narrow_sd(weight, shift, noise.ratio))


@kernel
def log_narrow_sd(noise: Noise) -> float:
    """The log sd of the narrow component, which for normal noise is the only one."""
    return noise.value[noise.at.log_sd] + log_narrow_share(noise, noise.value[noise.at.shift])


@kernel
def _rescaled(noise: Noise, log_narrow: float) -> tuple[float, float]:
    shift = noise.value[noise.at.shift] * math.exp(log_narrow_sd(noise) - log_narrow)
    return log_narrow - log_narrow_share(noise, shift), shift


@kernel
def log_prior_rescaled(noise: Noise, log_narrow: float) -> float:
    """The log prior of the narrow sd, given the distance between the components' means.

    That distance is `shift * narrow sd`, so holding it brings the Jacobian `1 / narrow sd`.
    """
    log_sd, shift = _rescaled(noise, log_narrow)
    total = log_prior(noise.densities, noise.at.log_sd, log_sd)
    if shift != 0.0:
        total += log_prior(noise.densities, noise.at.shift, shift) - log_narrow
    return total


@kernel
def rescale(noise: Noise, log_narrow: float) -> None:
    """Change the components' sds but not their means, so that the rows' offsets still hold."""
    log_sd, shift = _rescaled(noise, log_narrow)
    noise.value[noise.at.log_sd] = log_sd
    noise.value[noise.at.shift] = shift
    refresh(noise)


@kernel
def refresh(noise: Noise) -> None:
    """Bring all tables up to date."""
    bins, kinds = noise.bins, noise.kinds
    power = noise.value[noise.at.power]
    if power != bins.power[0]:
        bins.power[0] = power
        for k in range(len(bins.counts)):
            bins.low[k], bins.high[k], bins.width[k] = count_bin(bins.counts[k], noise.upper, power)
        for k in range(len(kinds.offset)):
            line = offset_and_stretch(kinds.log_exposure[k], noise.log_reference, power)
            kinds.offset[k], kinds.stretch[k] = line
    typical = log_narrow_sd(noise)
    for k in range(len(kinds.offset)):
        log_sd = typical
        for column in range(kinds.dispersion.shape[1]):
            log_sd += noise.value[noise.at.dispersion + column] * kinds.dispersion[k, column]
        kinds.inverse_sd[k] = math.exp(-log_sd)
    refresh_lags(noise.lags, noise.value[noise.at.rho])


@inlined
def bin_around(rows: Rows, noise: Noise, i: int, centre: float, scale: float) -> tuple:
    """Row i's lower edge, upper edge and width, measured from `centre` and times `scale`."""
    count, kind = rows.bin[i], rows.kind[i]
    shift = (noise.kinds.offset[kind] - centre) * scale
    stretch = noise.kinds.stretch[kind] * scale
    return (
        shift + stretch * noise.bins.low[count],
        shift + stretch * noise.bins.high[count],
        stretch * noise.bins.width[count],
    )


@inlined
def inverse_narrow_sd(rows: Rows, noise: Noise, i: int) -> float:
    """One over the sd of row i's narrow component."""
    return noise.kinds.inverse_sd[rows.kind[i]]


@inlined
def inverse_sd(rows: Rows, noise: Noise, i: int) -> float:
    """One over the sd of row i, given its mixture component."""
    return inverse_narrow_sd(rows, noise, i) * rows.sharpness[i]


@inlined
def deviation(rows: Rows, i: int) -> float:
    """Row i's latent value, less the mean of its mixture component."""
    return rows.latent[i] - rows.fitted[i] - rows.offset[i]


@inlined
def standardised(rows: Rows, noise: Noise, i: int) -> float:
    """Row i's deviation over its sd."""
    return deviation(rows, i) * inverse_sd(rows, noise, i)


def jitter(arrays: Arrays) -> float:
    """The sd that remains without noise, to keep systems solvable: 1e-4 of the narrowest bin."""
    residual = arrays.residual
    counts = np.maximum(residual.counts, 1)
    power = np.nan_to_num(residual.power)
    rounding = Rounding(power, residual.reference, exposure=residual.exposure)
    narrowest = np.min(rounding.threshold(counts + 1) - rounding.threshold(counts))
    return 1e-4 * float(np.clip(narrowest, 1e-6 * arrays.scale, arrays.scale))


def positions(residual: Residual) -> Positions:
    """Of all parameters, sampled or not; the shift is the last."""
    after = 1 + residual.dispersion.shape[1]
    return Positions(
        log_sd=0, dispersion=1, rho=after, power=after + 1, weight_root=after + 2, shift=after + 3
    )


def sampled(residual: Residual) -> np.ndarray:
    """The positions of the parameters that are sampled, in the order of their densities."""
    at = positions(residual)
    named = {"rho": at.rho, "power": at.power, "weight": at.weight_root, "shift": at.shift}
    return np.array([named.get(name, k) for k, name in enumerate(residual.densities)], int)


def by_name(residual: Residual, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Draws of `Noise.value`, as the parameters that a posterior holds."""
    at = positions(residual)
    return {
        "sd": np.exp(draws[:, at.log_sd]),
        "dispersion": draws[:, at.dispersion : at.rho].copy(),
        "rho": draws[:, at.rho].copy(),
        "power": draws[:, at.power].copy(),
        "shift": draws[:, at.shift].copy(),
        "weight": wide_weight(draws[:, at.weight_root]),
    }


def _start_values(arrays: Arrays, generator: np.random.Generator) -> np.ndarray:
    residual = arrays.residual
    at = positions(residual)
    value = np.zeros(at.shift + 1)
    value[at.log_sd] = math.log(arrays.scale * generator.uniform(0.4, 1.2))
    value[at.power] = residual.power
    for name, position, low, high in [
        ("rho", at.rho, 0.05, 0.6),
        ("power", at.power, 0.2, 0.9),
        ("weight", at.weight_root, 0.2, 0.7),
        ("shift", at.shift, -1.5, -0.5),
    ]:
        if name in residual.densities:
            value[position] = generator.uniform(low, high)
    return value


def start_noise(arrays: Arrays, generator: np.random.Generator) -> tuple[Rows, Noise]:
    """A dispersed starting point, with each latent value inside its bin."""
    residual = arrays.residual
    size = len(arrays.cell)
    counts, count = np.unique(residual.counts, return_inverse=True)
    log_exposure = np.log(residual.exposure)
    first, kind = distinct(row_keys(np.column_stack([log_exposure, residual.dispersion])))
    lags, lag = index_lags(residual.lags, size)
    value = _start_values(arrays, generator)
    width = len(Density._fields)
    densities = np.zeros((len(value), width))
    densities[sampled(residual)] = np.reshape(list(residual.densities.values()), (-1, width))
    noise = Noise(
        value=value,
        at=positions(residual),
        densities=densities,
        upper=float(residual.upper),
        log_reference=math.log(residual.reference),
        ratio=WIDE_RATIOS.get(residual.kind, 1.0),
        bins=Bins(
            counts=counts.astype(float),
            low=np.zeros(len(counts)),
            high=np.zeros(len(counts)),
            width=np.zeros(len(counts)),
            power=np.array([np.nan]),
        ),
        kinds=Kinds(
            log_exposure=log_exposure[first],
            dispersion=np.ascontiguousarray(residual.dispersion[first]),
            offset=np.zeros(len(first)),
            stretch=np.zeros(len(first)),
            inverse_sd=np.zeros(len(first)),
        ),
        lags=lags,
        batch=batch(),
    )
    run(refresh, noise)
    rounding = Rounding(value[noise.at.power], residual.reference, exposure=residual.exposure)
    rows = Rows(
        latent=rounding.threshold(residual.counts + 0.5),
        fitted=np.zeros(size),
        bin=count.astype(np.uint32),
        kind=kind.astype(np.uint32),
        lag=lag,
        sharpness=np.ones(size),
        offset=np.zeros(size),
    )
    return rows, noise
