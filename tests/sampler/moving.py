"""Whether each step moves. One that refuses every offer leaves any distribution alone."""

import numpy as np

from countmix.native.jit.calls import Program
from countmix.sampler.coefficients.row_likelihood import decouple
from countmix.sampler.latent.held_residuals import hold
from countmix.sampler.latent.marginal.followers import aim_factor
from countmix.sampler.loglink.levels import propose
from countmix.sampler.loglink.noise import draw_noise
from countmix.sampler.run.record import _sources
from countmix.sampler.run.schedule import when_due

# These only begin a move, which the next random kernel makes or takes back.
BEGINNINGS = {aim_factor, decouple, hold, propose}
FEWEST_MOVES, MOST_SWEEPS = 5, 500
ROUNDING = 1e-9


def unscheduled(calls):
    """With those that run in only some sweeps taken out of their schedules."""
    for call in calls:
        yield from unscheduled(call.arguments[0].calls) if call.function is when_due else [call]


def _state_reader(sampler):
    """The series' noise also changes in trials that are refused, so it counts for its own step only."""
    parts = [source.values for source in _sources(sampler, 1).values()]
    for predictor in filter(None, [sampler.predictor, sampler.zero_predictor]):
        parts += [factor.scales.value for factor in predictor.factors]
    if not sampler.state.arrays.residual.family:
        parts.append(sampler.state.rows.latent)
    return lambda call: np.concatenate(
        [sampler.state.series.noise] if call.function is draw_noise else parts, axis=None
    )


def idle_steps(sampler, calls, fresh_counts):
    """The names of the random kernels that change the chain's state in under 1% of sweeps."""
    calls, read, redraw = list(unscheduled(calls)), _state_reader(sampler), Program(fresh_counts)
    streams = [own.rng for own in (sampler.predictor, sampler.zero_predictor) if own]
    moves = {
        place: 0
        for place, call in enumerate(calls)
        if call.function not in BEGINNINGS
        and any(argument is stream for argument in call.arguments for stream in streams)
    }
    assert moves
    for _ in range(MOST_SWEEPS):
        before = None
        for place, call in enumerate(calls):
            if before is None and (place in moves or call.function in BEGINNINGS):
                before = read(call)
            call()
            if place in moves:
                moves[place] += np.abs(read(call) - before).max() > ROUNDING
                before = None
        redraw()
        if min(moves.values()) >= FEWEST_MOVES:
            break
    return [calls[place].function.__name__ for place, n in moves.items() if n < FEWEST_MOVES]
