"""Noise that is a mixture of a narrow and a wide normal, with mean 0 and variance 1.

The wide one has a weight, and its mean is a shift away from the narrow one's, in narrow sds.
Shifted down, it gives the long left tail that Poisson and negative binomial counts have near a
log scale. With a weight of 0 the noise is normal.
"""

from __future__ import annotations

from typing import Any

from countmix.native.jit.compiler import inlined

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
