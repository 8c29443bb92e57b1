"""The steps of one sweep under the latent link, in their order."""

from __future__ import annotations

from dataclasses import dataclass, field

from countmix.sampler.gibbs import gibbs_steps
from countmix.sampler.latent.held_residuals import DrawHoldingResiduals
from countmix.sampler.latent.marginal.step import MarginalMove
from countmix.sampler.latent.nugget import DrawBlockWithNoise
from countmix.sampler.latent.silent_levels import FreeSilentLevels
from countmix.sampler.latent.state import LatentState
from countmix.sampler.latent.values import DrawLatentValues
from countmix.sampler.latent.variance import DrawVariance
from countmix.sampler.run.step import Step


@dataclass(frozen=True)
class Extras:
    """What warm-up adds to the blocked Gibbs sampler, where the posterior needs it."""

    marginal: list[MarginalMove] = field(default_factory=list)
    silent: list[FreeSilentLevels] = field(default_factory=list)
    held: list[DrawHoldingResiduals] = field(default_factory=list)
    noise_turns: int = 1


class Sweep:
    """Holds the steps that every sweep has, with their tuning."""

    def __init__(self, state: LatentState) -> None:
        predictor = state.predictor
        self.latent = DrawLatentValues(state)
        self.variance = [] if state.noiseless else [DrawVariance(state)]
        rivals = [block for block in predictor.blocks if block.rivals_noise and not state.noiseless]
        self.nuggets = [DrawBlockWithNoise(state, block) for block in rivals]
        # A second draw of those blocks helps only if it has a factor to integrate out.
        blocks = [block for block in predictor.blocks if predictor.factors or block not in rivals]
        self.gibbs = gibbs_steps(predictor, state.weigh(), blocks)

    def steps(self, extras: Extras) -> list[Step]:
        """One sweep."""
        steps: list[Step] = [
            *extras.silent,
            *[self.latent, *self.variance] * extras.noise_turns,
            *self.nuggets,
            *self.gibbs,
            *extras.held[:1],
        ]
        for held in extras.held[1:]:
            steps += [self.latent, held]  # New residuals move the constraints.
        # Labels of silent levels, their atoms and the curves beneath them each wait on the others.
        tangled = len(extras.held) > 1 and any(step.factor.clustered for step in extras.silent)
        return [*extras.marginal, *steps * (2 if tangled else 1)]
