"""A Gaussian process at new places, given its values at the nodes.

A joint draw is a function from the prior, corrected to pass through the nodes (Matheron's rule).
That function is a sum of random waves, so its value at a place does not depend on which other
places are asked for. Each draw has new waves, which gives the kernel's covariance over draws.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from scipy import linalg, special

from countmix.design.terms.smooths.kernels import KERNELS, NUGGET, correlations, squared_gaps

_WAVES = 128
_CHOICES = 64  # Frequencies in each wave's stratum of the spectrum.
_TILT = 5  # Short waves are rare, but are all that varies between close nodes: take more of them.


class _PriorFunction:
    """One draw, at unit variance, for each of `copies`."""

    def __init__(
        self, kernel: int, lengths: np.ndarray, axes: int, copies: int, rng: np.random.Generator
    ) -> None:
        radii, weights = _spectrum(kernel, axes)
        chosen = _CHOICES * np.arange(_WAVES) + rng.integers(_CHOICES, size=_WAVES)
        directions = rng.standard_normal((axes, _WAVES))
        directions /= np.linalg.norm(directions, axis=0)
        self.cycles = directions * radii[chosen] / (2 * math.pi * lengths[:, None])
        self.amplitudes = np.sqrt(weights[chosen, None]) * rng.standard_normal((2, _WAVES, copies))

    def __call__(self, places: np.ndarray) -> np.ndarray:
        turns = places @ self.cycles
        turns -= np.rint(turns)
        # Single precision is several times faster, and its error is far below the nugget's sd.
        angles = (2 * math.pi * turns).astype(np.float32)
        of_cosines, of_sines = self.amplitudes
        return np.cos(angles).astype(float) @ of_cosines + np.sin(angles).astype(float) @ of_sines


@cache
def _spectrum(kernel: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Radial frequencies and their weights: from a normal, or from Student's t for a Matérn."""
    even = (np.arange(_WAVES * _CHOICES) + 0.5) / (_WAVES * _CHOICES)
    share_beyond = even**_TILT
    if KERNELS[kernel] == "se":
        squared = special.chdtri(axes, share_beyond)
    else:
        smoothness = kernel + 0.5
        squared = 2 * smoothness * (1 / special.betaincinv(smoothness, axes / 2, share_beyond) - 1)
    return np.sqrt(squared), _TILT * even ** (_TILT - 1) / _WAVES


class Kriging:
    """`kind` is `"joint"`, `"mean"`, or `"pointwise"` for draws that are right one place at a time."""

    def __init__(self, nodes: np.ndarray, places: np.ndarray, kernel: int, kind: str) -> None:
        self.nodes = nodes
        self.places = places
        self.kernel = kernel
        self.kind = kind
        self.among = squared_gaps(nodes, nodes)
        self.cross = squared_gaps(places, nodes)

    def draw(
        self, values: np.ndarray, sd: float, lengths: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Places by copies, from nodes by copies. The use of `rng` is the same for any places."""
        among = correlations(self.among, lengths, self.kernel)
        root = np.linalg.cholesky(among + NUGGET * np.eye(len(among)))
        cross = correlations(self.cross, lengths, self.kernel)
        copies = values.shape[1]

        def through(at_nodes: np.ndarray) -> np.ndarray:
            return cross @ linalg.cho_solve((root, True), at_nodes, check_finite=False)

        if self.kind == "mean":
            return through(values)
        if self.kind == "pointwise":
            known = linalg.solve_triangular(root, cross.T, lower=True, check_finite=False)
            left = np.maximum(1 + NUGGET - np.einsum("kp,kp->p", known, known), 0)
            return through(values) + sd * np.outer(np.sqrt(left), rng.standard_normal(copies))
        prior = _PriorFunction(self.kernel, lengths, self.nodes.shape[1], copies, rng)
        at_nodes = prior(self.nodes) + math.sqrt(NUGGET) * rng.standard_normal(values.shape)
        return sd * prior(self.places) + through(values - sd * at_nodes)
