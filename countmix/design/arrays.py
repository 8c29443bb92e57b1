"""The model as plain arrays: all that the sampler is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from countmix.families.loglinear import LogLinear
from countmix.native.numerics.sparse import Sparse, compress
from countmix.priors import Density

_DENSE_ENTRIES = 5  # So many entries of a dense product cost as much as one of a sparse one.


@dataclass(frozen=True)
class Block:
    """Penalised coefficients: `copies` independent sets of `size`, which share hyperparameters."""

    name: str
    size: int
    copies: int
    densities: list[Density]  # Of the logs of the hyperparameters; the first is an sd.
    typical: np.ndarray  # Where those logs start.
    order: int  # 1 if each set must increase, -1 if it must decrease, otherwise 0.
    # The prior precision is `base` plus a matrix of rank `rank` over the sd squared.
    base: np.ndarray
    rank: int

    @property
    def sds(self) -> int:
        """How many of the first hyperparameters are sds, which together scale that matrix."""
        return 1


@dataclass(frozen=True)
class SplineBlock(Block):
    """Precision `base + penalty / sd^2`."""

    penalty: np.ndarray


@dataclass(frozen=True)
class TensorBlock(Block):
    """Precision `base + sum_j penalties[j] / sd[j]^2`."""

    penalties: np.ndarray
    roughness: np.ndarray  # Each penalty's `rank` eigenvalues, in a basis that diagonalises all.

    @property
    def sds(self) -> int:
        return len(self.penalties)


@dataclass(frozen=True)
class ProcessBlock(Block):
    """The values of a Gaussian process at nodes."""

    nodes: np.ndarray
    kernel: int


@dataclass(frozen=True)
class Grouping:
    """The random effects of one grouping factor, on columns of unit size for each sd."""

    name: str
    level: np.ndarray
    levels: int
    values: np.ndarray
    distribution: str
    alpha: float
    sd_densities: list[Density]
    sd_of_effect: np.ndarray  # In rising order. Effects that share an sd are not correlated.
    correlations: dict[tuple[int, int], Density]  # Canonical partial correlations that are free.

    @cached_property
    def short_level(self) -> np.ndarray:
        """`level`, as kernels read it. All chains share this, and the next."""
        return self.level.astype(np.uint32)

    @cached_property
    def rows_by_level(self) -> np.ndarray:
        """Row numbers, level by level."""
        return np.argsort(self.level, kind="stable").astype(np.uint32)


@dataclass(frozen=True)
class Residual:
    """The rounding, and the noise that is added before it."""

    kind: str  # "normal", "mixture", "skewed" or "none".
    counts: np.ndarray
    exposure: np.ndarray
    upper: float
    reference: float
    power: float  # NaN if sampled.
    dispersion: np.ndarray  # Rows by the columns, constant aside, that log sd is linear in.
    lags: np.ndarray | None  # Behind the row before; infinite where a series starts.
    # Those that apply of "sd", one a dispersion column, "rho", "power", "weight" and "shift".
    densities: dict[str, Density]
    # Under the log link. Its parameters' keys are then those of `densities`, with the dispersion
    # columns' names and "rho", and `kind`, `reference` and `power` do not apply.
    family: LogLinear | None = None
    # These two need the log link and no `lags`.
    lower: int = 0  # Smaller counts could not have been recorded.
    frequency: np.ndarray | None = None  # How many times each row occurred.

    @cached_property
    def spread_columns(self) -> np.ndarray:
        """The constant and the dispersion columns, by column and row. All chains share them."""
        return np.ascontiguousarray(np.vstack([np.ones(len(self.counts)), self.dispersion.T]))


@dataclass(frozen=True)
class Arrays:
    """Rows in series order. Columns are those of each block, then the fixed effects."""

    cells: sparse.csr_array  # The distinct rows of the design.
    cell: np.ndarray
    blocks: list[Block]
    fixed_precision: np.ndarray
    fixed_mean: np.ndarray
    groupings: list[Grouping]
    residual: Residual
    scale: float  # The rough sd of the latent values.
    zero: ZeroPart | None = None  # It needs the log link, no `lags` and no `lower`.

    @cached_property
    def compressed_cells(self) -> Sparse:
        """`cells`, as kernels read it. All chains share this, and the next two."""
        return compress(self.cells)

    @cached_property
    def short_cell(self) -> np.ndarray:
        """`cell`, as kernels read it."""
        return self.cell.astype(np.uint32)

    @cached_property
    def dense_design(self) -> np.ndarray:
        """The design by column and row; or with no columns, where products by cell are quicker."""
        rows, columns = len(self.cell), self.cells.shape[1]
        if rows * columns > _DENSE_ENTRIES * (self.cells.nnz + rows / 2):
            return np.zeros((0, rows))
        return self.cells[self.cell].T.toarray(order="C")


@dataclass(frozen=True)
class ZeroPart:
    """A logit model for the chance of an extra zero, or under a hurdle of any zero.

    Its arrays have the counts' rows, in their order, with no blocks and only normal effects. Their
    `residual` is not read. A chain returns its draws under the usual names, after "zero/".
    """

    is_hurdle: bool
    arrays: Arrays
