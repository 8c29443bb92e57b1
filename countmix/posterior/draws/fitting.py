"""From a design to its posterior, and from that to a longer one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from countmix import limits
from countmix.design.arrays import Arrays
from countmix.design.assemble import Assembled, assemble_in_order
from countmix.design.design import Design
from countmix.design.repeats import merge_repeats
from countmix.errors import DataError, one_of, whole_number
from countmix.families.choice import has_log_linear_mean
from countmix.native.memory import release_freed
from countmix.native.numerics.algebra import one_blas_thread
from countmix.posterior.draws import stopping
from countmix.posterior.draws.centring import report
from countmix.posterior.draws.joining import joined
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.draws.seeds import as_seed
from countmix.posterior.robust.chains import RobustChains, start_robust
from countmix.posterior.robust.opinion import second_opinion
from countmix.sampler.random.effects import slots_for
from countmix.sampler.run.chain import Run
from countmix.sampler.run.parallel import sample

_DRAWS = 1000
_MOST_DRAWS_FOR_ESS = 10_000


def checked_length(draws: int | None, ess: int | None) -> tuple[int, int | None]:
    """`draws`, which with `ess` is a cap, and `ess`."""
    if ess is not None:
        ess = whole_number("ess", ess, 1)
    if draws is None:
        draws = _DRAWS if ess is None else _MOST_DRAWS_FOR_ESS
    return whole_number("draws", draws, 1), ess


def checked_run(draws: int, warmup: int, chains: int, thin: int, seed: Any) -> Run:
    """The run options, checked."""
    return Run(
        whole_number("draws", draws, 1),
        whole_number("warmup", warmup, 0, 10**9),
        whole_number("chains", chains, 1, 1000),
        whole_number("thin", thin, 1, 10**6),
        as_seed(seed),
    )


def check_resources(cores: int | None, progress: bool | None, executor: Any) -> None:
    """Refuse options for where to run that are wrong, or that would have no effect."""
    one_of("progress", progress, (None, True, False))
    if cores is not None:
        whole_number("cores", cores, 1)
        if executor is not None:
            raise ValueError("Give cores or executor, not both: an executor sets its own workers.")


def _draw_bytes(design: Design, arrays: Arrays, chains: int) -> int:
    """What one more draw in every chain takes, besides the levels' effects."""
    atoms = sum(slots_for(g) * (g.values.shape[1] + 2) for g in arrays.groupings)
    return 8 * chains * (design.columns + atoms + 10)


def _refuse_large(design: Design, arrays: Arrays, run: Run) -> None:
    needed = run.draws * _draw_bytes(design, arrays, run.chains)
    if needed > limits.DRAW_BYTES:
        raise DataError(
            f"The draws would take {needed / 2**30:,.1f} GiB of memory; the limit is "
            f"{limits.DRAW_BYTES / 2**30:g}. Ask for fewer draws, and use "
            "thin= for a longer run."
        )


def _started(design: Design, arrays: Arrays, run: Run, resources: dict[str, Any]) -> Posterior:
    _refuse_large(design, arrays, run)
    raw, paused = sample(merge_repeats(arrays), run, **resources)
    return replace(report(design, run, raw), paused=paused)


def _started_robust(
    design: Design, assembled: Assembled, run: Run, resources: dict[str, Any]
) -> Posterior:
    _refuse_large(design, assembled.arrays, run)
    return start_robust(design, assembled, run, resources)


def _continued(old: Posterior, draws: int, resources: dict[str, Any]) -> Posterior:
    """With `draws` in each chain. It uses up the old chains, unless they are snapshots."""
    assert old.paused
    run = replace(old.run, draws=draws)
    _refuse_large(old.design, old.paused.arrays, run)
    if isinstance(old.paused, RobustChains):
        return joined(old, *old.paused.more(old, run, resources))
    raw, paused = sample(old.paused, run, **resources)
    stride = raw["stride"][0]
    new = report(old.design, replace(run, draws=draws - old.run.draws), raw, old.run.draws)
    return joined(old, replace(new, paused=paused), stride)


def _next_length(posterior: Posterior, ess: int, cap: int) -> int | None:
    """The draws that each chain should have next; None to stop."""
    assert posterior.paused
    run = posterior.run
    one_draw = _draw_bytes(posterior.design, posterior.paused.arrays, run.chains)
    cap = min(cap, limits.DRAW_BYTES // one_draw)
    if run.draws >= cap:
        return None
    wanted = stopping.wanted_draws(posterior, ess)
    return min(wanted, cap) if wanted > run.draws else None


def _sampled(
    start: Callable[[Run, dict[str, Any]], Posterior],
    run: Run,
    ess: int | None,
    resources: dict[str, Any],
) -> Posterior:
    if ess is None:
        return start(run, resources)
    resources = resources | {"more_may_follow": True}
    least = min(stopping.least_draws(ess, run.chains), run.draws)
    posterior = start(replace(run, draws=least), resources)
    while draws := _next_length(posterior, ess, run.draws):
        posterior = _continued(posterior, draws, resources)
        if posterior.paused and posterior.paused.needs_atoms:
            del posterior
            posterior = start(replace(run, draws=draws), resources)
    return posterior


def fit_design(design: Design, run: Run, ess: int | None = None, **resources: Any) -> Posterior:
    """The posterior or robust draws, without warning of anything. With `ess`, `run.draws` is a cap.

    `resources` are any of `cores`, `progress` and `executor`.
    """
    with one_blas_thread():
        assembled = assemble_in_order(design)
        release_freed(len(design.counts))
        opinion = None
        if design.options.robust is not True:
            posterior = _sampled(partial(_started, design, assembled.arrays), run, ess, resources)
            if design.zero or not has_log_linear_mean(design.family):
                return posterior
            opinion = second_opinion(posterior, assembled)
            if design.options.robust is False or not opinion.disagreements:
                return replace(posterior, opinion=opinion)
            del posterior  # Before its successor takes as much memory.
        robust = _sampled(partial(_started_robust, design, assembled), run, ess, resources)
        return replace(robust, opinion=opinion)


def extended(posterior: Posterior, draws: int, ess: int | None, **resources: Any) -> Posterior:
    """With `draws` more in each chain, or with `ess` at most so many. The old draws all stay."""
    run = posterior.run
    total = run.draws + draws
    if posterior.paused is None:
        length = f"draws={total}" if ess is None else f"ess={ess}"
        raise ValueError(
            "This fit was loaded or unpickled, and its chains' state was not stored, so it cannot "
            f"be extended. Run it again, with .model.fit({length}, warmup={run.warmup}, "
            f"chains={run.chains}, thin={run.thin}, seed={run.seed})."
        )
    posterior = replace(posterior, paused=posterior.paused.snapshots())
    with one_blas_thread():
        if ess is None:
            return _continued(posterior, total, resources)
        resources["more_may_follow"] = True
        while length_now := _next_length(posterior, ess, total):
            posterior = _continued(posterior, length_now, resources)
        return posterior
