"""From a design to its posterior, and from that to a longer one."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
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
from countmix.posterior.robust.records import Opinion
from countmix.sampler.random.effects import slots_for
from countmix.sampler.run.chain import Run, is_surely_held
from countmix.sampler.run.parallel import sample

_DRAWS = 1000
_MOST_DRAWS_FOR_ESS = 10_000
_EARLY_DRAWS, _LEAST_EARLY_LENGTH = 800, 200  # At the first look: in all, and in a chain.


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


def _next_length(posterior: Posterior, ess: int | None, cap: int) -> int | None:
    """The draws that each chain should have next; None to stop."""
    assert posterior.paused
    run = posterior.run
    if ess is None:
        return cap if run.draws < cap else None
    one_draw = _draw_bytes(posterior.design, posterior.paused.arrays, run.chains)
    cap = min(cap, limits.DRAW_BYTES // one_draw)
    if run.draws >= cap:
        return None
    wanted = stopping.wanted_draws(posterior, ess)
    return min(wanted, cap) if wanted > run.draws else None


class _Fitting:
    """One request for draws. With `ess`, `run.draws` is a cap."""

    def __init__(
        self, design: Design, run: Run, ess: int | None, resources: dict[str, Any]
    ) -> None:
        self.design = design
        self.run = run
        self.ess = ess
        self.resources = resources if ess is None else resources | {"more_may_follow": True}
        self.first_length = run.draws
        if ess is not None:
            self.first_length = min(stopping.least_draws(ess, run.chains), run.draws)

    @cached_property
    def assembled(self) -> Assembled:
        assembled = assemble_in_order(self.design)
        release_freed(len(self.design.counts))
        return assembled

    def _first_run(self, draws: int) -> Run:
        """Refuses at once what would be refused after an early look."""
        longest = replace(self.run, draws=max(draws, self.first_length))
        _refuse_large(self.design, self.assembled.arrays, longest)
        return replace(self.run, draws=draws)

    def start_posterior(self, draws: int) -> Posterior:
        run = self._first_run(draws)
        raw, paused = sample(merge_repeats(self.assembled.arrays), run, **self.resources)
        return replace(report(self.design, run, raw), paused=paused)

    def start_robust(self, draws: int) -> Posterior:
        run = self._first_run(draws)
        return start_robust(self.design, self.assembled, run, self.resources)

    def completed(self, fit: Posterior, may_start_again: bool) -> Posterior:
        """Chains that lack atoms start again, unless the old draws must stay."""
        start = self.start_robust if fit.robustness else self.start_posterior
        while draws := _next_length(fit, self.ess, self.run.draws):
            fit = _continued(fit, draws, self.resources)
            if may_start_again and fit.paused and fit.paused.needs_atoms:
                del fit
                fit = start(draws)
        return fit

    def robust(self, opinion: Opinion | None) -> Posterior:
        return replace(self.completed(self.start_robust(self.first_length), True), opinion=opinion)

    def with_opinion(self, posterior: Posterior) -> Posterior:
        if self.design.zero or not has_log_linear_mean(self.design.family):
            return posterior
        return replace(posterior, opinion=second_opinion(posterior, self.assembled))

    def posterior(self) -> Posterior:
        """If an early look shows that it will be overruled, it is left unfinished."""
        may_stop = self.design.options.robust == "auto" and not self.design.clusters.doubt
        may_stop &= is_surely_held(self.assembled.arrays, self.run)
        early = max(_EARLY_DRAWS // self.run.chains, _LEAST_EARLY_LENGTH)
        if not may_stop or self.run.draws < 2 * early:
            return self.with_opinion(self.completed(self.start_posterior(self.first_length), True))
        begun = self.with_opinion(self.start_posterior(early))
        return begun if _is_overruled(begun) else self.with_opinion(self.completed(begun, True))


def _is_overruled(posterior: Posterior) -> bool:
    disagrees = posterior.opinion is not None and bool(posterior.opinion.disagreements)
    return disagrees and posterior.design.options.robust == "auto"


def fit_design(design: Design, run: Run, ess: int | None = None, **resources: Any) -> Posterior:
    """The posterior or robust draws, without warning of anything. With `ess`, `run.draws` is a cap.

    `resources` are any of `cores`, `progress` and `executor`.
    """
    fitting = _Fitting(design, run, ess, resources)
    with one_blas_thread():
        if design.options.robust is True:
            return fitting.robust(None)
        posterior = fitting.posterior()
        if not _is_overruled(posterior):
            return posterior
        opinion = posterior.opinion
        del posterior  # Before its successor takes as much memory.
        return fitting.robust(opinion)


def extended(posterior: Posterior, draws: int, ess: int | None, **resources: Any) -> Posterior:
    """With `draws` more in each chain, or with `ess` at most so many.

    The old draws all stay, unless the second opinion overrules the longer posterior.
    """
    run = posterior.run
    total = run.draws + draws
    if posterior.paused is None:
        length = f"draws={total}" if ess is None else f"ess={ess}"
        raise ValueError(
            "This fit was loaded or unpickled, and its chains' state was not stored, so it cannot "
            f"be extended. Run it again, with .model.fit({length}, warmup={run.warmup}, "
            f"chains={run.chains}, thin={run.thin}, seed={run.seed})."
        )
    fitting = _Fitting(posterior.design, replace(run, draws=total), ess, resources)
    with one_blas_thread():
        longer = fitting.completed(replace(posterior, paused=posterior.paused.snapshots()), False)
        if longer.robustness:
            return longer
        longer = fitting.with_opinion(longer)
        return fitting.robust(longer.opinion) if _is_overruled(longer) else longer
