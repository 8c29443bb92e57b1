"""From a design to its posterior."""

from __future__ import annotations

from typing import Any

import numpy as np

from countmix import limits
from countmix.design.assemble import assemble
from countmix.design.design import Design
from countmix.errors import DataError, one_of, whole_number
from countmix.native.numerics.algebra import one_blas_thread
from countmix.posterior.draws.centring import report
from countmix.posterior.draws.posterior import Posterior
from countmix.sampler.random.effects import slots_for
from countmix.sampler.run.chain import Run
from countmix.sampler.run.parallel import sample


def as_seed(seed: Any) -> int:
    """A whole number from what users pass as a seed; a fresh one for None."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    return whole_number("seed", seed, 0)


def derived_seed(seed: int, *path: int) -> int:
    """An independent seed for one part of a larger job."""
    return as_seed(np.random.SeedSequence([seed, 1, *path]))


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


def fit_design(
    design: Design,
    run: Run,
    cores: int | None = None,
    progress: bool | None = None,
    executor: Any = None,
) -> Posterior:
    """Sample, without warning of anything."""
    check_resources(cores, progress, executor)
    with one_blas_thread():
        arrays = assemble(design)
        atoms = sum(slots_for(g) * (g.values.shape[1] + 2) for g in arrays.groupings)
        needed = 8 * run.chains * run.draws * (design.columns + atoms + 10)
        if needed > limits.DRAW_BYTES:
            raise DataError(
                f"The draws would take {needed / 2**30:,.1f} GiB of memory; the limit is "
                f"{limits.DRAW_BYTES / 2**30:g}. Ask for fewer draws, and use "
                "thin= for a longer run."
            )
        return report(design, run, sample(arrays, run, cores, progress, executor))
