"""One chain's state under the latent link."""

from __future__ import annotations

import numpy as np

from countmix.design.arrays import Arrays
from countmix.native.jit.calls import Call
from countmix.native.numerics.random import stream
from countmix.sampler.latent.noise import start_noise
from countmix.sampler.latent.weighing import weigh_independent, weigh_serial
from countmix.sampler.predictor import LinearPredictor


class LatentState:
    """The linear predictor, the latent values and the noise, at a dispersed start."""

    def __init__(self, arrays: Arrays, seed: np.random.SeedSequence, room: int) -> None:
        generator = np.random.Generator(np.random.PCG64(seed))
        self.arrays = arrays
        self.rng = stream(seed)
        self.serial = arrays.residual.lags is not None
        self.noiseless = arrays.residual.kind == "none"
        self.mixed = "weight" in arrays.residual.densities
        self.rows, self.noise = start_noise(arrays, generator)
        self.predictor = LinearPredictor(arrays, self.rows.fitted, self.rng, generator, room)

    def weigh(self) -> Call:
        """Set the predictor's Gaussian likelihood from the latent values."""
        weigh = weigh_serial if self.serial else weigh_independent
        return Call(weigh, self.rows, self.noise, self.predictor.likelihood)
