"""Noise that is a mixture of a narrow and a wide normal, with mean 0 and variance 1.

The wide one has a weight, and its mean is a shift away from the narrow one's, in narrow sds.
Shifted down, it gives the long left tail that Poisson and negative binomial counts have near a
log scale. With a weight of 0 the noise is normal.
"""

from __future__ import annotations

import math
from typing import Any

from countmix.native.jit.compiler import inlined, kernel

# The wide sd over the narrow one, for each kind of mixed noise. Larger ratios fit outliers a little
# better, but cost accuracy on small data, and near a log scale they inflate expected counts.
WIDE_RATIOS = {"mixture": 2.0, "skewed": 1.5}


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


@kernel
def to_skewness_and_kurtosis(pair: Any, ratio: float) -> None:
    """Overwrite the weight's cube root and the shift with the skewness and the excess kurtosis."""
    weight = wide_weight(pair[0])
    squared_shift = pair[1] * pair[1]
    extra = ratio * ratio - 1.0  # The wide component's variance above the narrow one's.
    mixing = weight * (1.0 - weight)
    tilt = 1.0 - 2.0 * weight
    variance = 1.0 + weight * extra + mixing * squared_shift
    third = mixing * pair[1] * (3.0 * extra + tilt * squared_shift)
    by_shift = squared_shift * (6.0 * tilt * extra + (1.0 - 6.0 * mixing) * squared_shift)
    fourth = mixing * (3.0 * extra * extra + by_shift)
    pair[0] = third / (variance * math.sqrt(variance))
    pair[1] = fourth / (variance * variance)
