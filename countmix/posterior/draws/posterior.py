"""The draws, in the units and the centring that are reported. docs/saving.md lists the arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from countmix.design.design import Design
from countmix.design.encode import Encoded, encode
from countmix.errors import suggestion
from countmix.posterior.robust.records import Opinion, Robustness
from countmix.sampler.run.chain import Run
from countmix.sampler.run.paused import Paused

if TYPE_CHECKING:
    from countmix.posterior.robust.chains import RobustChains

Result = TypeVar("Result")


@dataclass(frozen=True)
class Posterior:
    """Each array's first axis runs over the draws of one chain after another."""

    design: Design
    run: Run
    arrays: dict[str, np.ndarray]
    paused: Paused | RobustChains | None = None  # Only in the process that sampled.
    opinion: Opinion | None = None  # On the posterior, even if robust draws then replaced it.
    robustness: Robustness | None = None  # If the draws are robust.

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays[name]

    def __len__(self) -> int:
        return self.run.chains * self.run.draws

    @cached_property
    def training(self) -> Encoded:
        """The fit's own rows."""
        series = self.design.series
        return encode(self.design, also=series.expressions if series else ())

    @cached_property
    def _memory(self) -> dict[Callable, Any]:
        return {}

    def remembered(self, compute: Callable[[Posterior], Result]) -> Result:
        """`compute(self)`, which is called only the first time."""
        if compute not in self._memory:
            self._memory[compute] = compute(self)
        return self._memory[compute]

    def expanded(self, purpose: str) -> Posterior:
        """The same draws, for the design with each row repeated as often as it occurred."""
        design = self.design.expanded(purpose)
        return self if design is self.design else replace(self, design=design, paused=None)

    def some_draws(self, most: float = np.inf, with_levels: bool = False) -> np.ndarray:
        """Evenly spaced draws, equally many a chain; optionally only those that kept the levels."""
        draws = (self["kept"] if with_levels else np.arange(len(self))).reshape(self.run.chains, -1)
        count = int(np.clip(most / self.run.chains, 1, draws.shape[1]))
        return draws[:, np.linspace(0, draws.shape[1] - 1, count).round().astype(int)].ravel()

    def factor(self, name: str | None) -> int:
        """The position of a grouping factor, which may go unnamed if it is the only one."""
        names = [term.name for term in self.design.random]
        if name is None and len(names) == 1:
            return 0
        if not names:
            raise ValueError("The model has no random effects.")
        if name not in names:
            raise ValueError(f"Name one of the grouping factors. {suggestion(name, names)}")
        return names.index(name)

    def covariance(self, k: int, draws: np.ndarray | slice = slice(None)) -> np.ndarray:
        """That of factor k's distribution of effects, for each draw."""
        atoms, spread = self[f"atoms/{k}"][draws], self[f"spread/{k}"][draws]
        between = np.einsum("sk,ska,skb->sab", self[f"weights/{k}"][draws], atoms, atoms)
        return between + spread @ spread.transpose(0, 2, 1)

    @cached_property
    def groups(self) -> dict[str, dict[str, np.ndarray]]:
        """The scalar parameters by name, in the sections of the summary."""
        design = self.design
        fixed = self["coefficients"][:, design.columns - len(design.fixed.names) :]
        smooths = [smooth.scalars(self[f"hyper/{k}"]) for k, smooth in enumerate(design.smooths)]
        noise = {parameter.name: self[parameter.key] for parameter in design.parameters()}
        return {
            "fixed": dict(zip(design.fixed.names, fixed.T, strict=True)),
            "smooths": {name: values for part in smooths for name, values in part.items()},
            "random": {
                name: values
                for k in range(len(design.random))
                for name, values in self._random(k).items()
            },
            "noise": noise | dict(zip(design.dispersion.names, self["dispersion"].T, strict=True)),
            **self._zero_groups(),
        }

    def _zero_groups(self) -> dict[str, dict[str, np.ndarray]]:
        zero = self.design.zero
        if zero is None:
            return {}
        return {
            "zero": dict(zip(zero.fixed.names, self["zero/coefficients"].T, strict=True)),
            "zero random": {name: self[f"zero/sd/{k}"] for k, name in enumerate(zero.sd_names)},
        }

    @cached_property
    def scalars(self) -> dict[str, np.ndarray]:
        """All scalar parameters by name."""
        return {name: values for group in self.groups.values() for name, values in group.items()}

    def _random(self, k: int) -> dict[str, np.ndarray]:
        term = self.design.random[k]
        covariance = self.covariance(k)
        sds = np.sqrt(np.einsum("saa->sa", covariance))
        found = {
            f"sd({sd.name}|{term.name})": np.linalg.norm(sds[:, sd.columns], axis=1)
            for sd in term.sds
        }
        for a, b in (pair for block in term.correlated for pair in combinations(block, 2)):
            found[f"cor({term.names[a]}, {term.names[b]}|{term.name})"] = covariance[:, a, b] / (
                sds[:, a] * sds[:, b]
            )
        for name, mean in zip(term.names, self[f"mean/{k}"].T, strict=True):
            if mean.any():
                found[f"mean({name}|{term.name})"] = mean
        if term.distribution != "normal":
            found[f"clusters({term.name})"] = self[f"clusters/{k}"]
        return found
