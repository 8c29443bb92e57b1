"""The sketch: a cheap picture of the likelihood, as a function of the shape x.

It has a log likelihood s, and the smooth parameters m that suit each shape. In the summaries z of
`LogLinear.summarise_shape`, both are nearly quadratic, even where x has a curved ridge or several
modes. So the sketch's terms are each entry of z, and then each product of two. Where z has more
entries than x, a few cubes follow: the first entry, which is the power unless that is fixed, times
each product of two of the first three.

`loglink.sketch_fit` fits them. The sketch only guides proposals.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from countmix.native.jit.compiler import kernel
from countmix.sampler.loglink.parameters import Parameters

_IN_CUBES = 3


class Sketch(NamedTuple):
    """Its coefficients, by term."""

    likelihood: np.ndarray
    parameters: np.ndarray  # By term and entry of theta; zero for those that do not follow.
    across: np.ndarray  # The distance across the ridge is `across[-1] + across[:-1]'z`, in sds.
    usual: np.ndarray  # One number: s at the shapes that the chain has usually held.
    peak: np.ndarray  # One number: the highest s that trials bear out.

    @property
    def size(self) -> int:
        """The number of summaries."""
        return len(self.across) - 1


def flat_sketch(parameters: Parameters) -> Sketch:
    """Offers then come from the prior, and nothing follows."""
    size = len(parameters.summary)
    cubes = _IN_CUBES * (_IN_CUBES + 1) // 2 if parameters.has_detail else 0
    terms = size * (size + 3) // 2 + cubes
    return Sketch(
        likelihood=np.zeros(terms),
        parameters=np.zeros((terms, len(parameters.value))),
        across=np.zeros(size + 1),
        usual=np.zeros(1),
        peak=np.zeros(1),
    )


@kernel
def fill_terms(summary: np.ndarray, terms: np.ndarray) -> None:
    """The products are in the order of the upper triangle, row by row."""
    at = len(summary)
    for a in range(len(summary)):
        terms[a] = summary[a]
        for b in range(a, len(summary)):
            terms[at] = summary[a] * summary[b]
            at += 1
    for a in range(_IN_CUBES if at < len(terms) else 0):
        for b in range(a, _IN_CUBES):
            terms[at] = summary[0] * summary[a] * summary[b]
            at += 1
