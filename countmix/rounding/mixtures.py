"""Noise that is a mixture of a narrow and a wide normal, with mean 0 and variance 1.

The wide one has a weight, and its mean is a shift away from the narrow one's, in narrow sds.
Shifted down, it gives the long left tail that Poisson and negative binomial counts have near a
log scale. With a weight of 0 the noise is normal.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from countmix.native.jit.compiler import inlined, kernel
from countmix.native.numerics.algebra import dot
from countmix.native.numerics.quick import exp, log

# The wide sd over the narrow one, for each kind of mixed noise. Larger ratios fit outliers a little
# better, but cost accuracy on small data, and near a log scale they inflate expected counts.
WIDE_RATIOS = {"mixture": 2.0, "skewed": 1.5}
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(8)
_STEEPEST = 600.0


@inlined
def wide_weight(root: Any) -> Any:
    """The wide component's weight, which stays below a half because near 1 is normal again.

    It is sampled as a cube root, on which a prior's spike at zero is flat.
    """
    return 0.5 * root * root * root


@inlined
def narrow_sd(weight: Any, shift: Any, ratio: float) -> Any:
    """The sd of the narrow component."""
    return (1.0 + weight * (ratio * ratio - 1.0 + (1.0 - weight) * shift * shift)) ** -0.5


@inlined
def component_means(weight: Any, shift: Any) -> tuple:
    """The means of the narrow and the wide component, in narrow sds."""
    return -weight * shift, (1.0 - weight) * shift


def hermite_projections(count: int) -> np.ndarray:
    """By summary and node: the weights with which `summarise_noise` sums."""
    degrees = np.arange(3, 3 + count)
    values = special.eval_hermitenorm(degrees[:, None], _NODES)
    sizes = np.sqrt(special.factorial(degrees)[:, None] / 6)
    return values / sizes * _NODE_WEIGHTS / _NODE_WEIGHTS.sum()


@kernel
def summarise_noise(
    summaries: np.ndarray, ratio: float, projections: np.ndarray, logs: np.ndarray
) -> None:
    """Overwrite the weight's cube root and the shift, which come first. `logs` is scratch by node.

    The summaries are the coefficients of the noise's log density on the Hermite polynomials from the
    third degree on. Near a normal, the first is the skewness and the second half the excess kurtosis.
    The narrow component's own log density is a quadratic, and so drops out.
    """
    weight = wide_weight(summaries[0])
    shift = summaries[1]
    unit = 1.0 / narrow_sd(weight, shift, ratio)
    narrow_mean, wide_mean = component_means(weight, shift)
    odds = weight / ((1.0 - weight) * ratio)
    for k in range(len(logs)):
        narrow = unit * _NODES[k] - narrow_mean
        wide = (unit * _NODES[k] - wide_mean) / ratio
        exponent = 0.5 * (narrow * narrow - wide * wide)
        logs[k] = log(1.0 + odds * exp(max(min(exponent, _STEEPEST), -_STEEPEST)))
    for c in range(len(summaries)):
        summaries[c] = dot(projections[c], logs, 0, len(logs))
