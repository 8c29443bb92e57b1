"""Summaries of a factor's effects: each level's, their distribution, and their clusters."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from countmix.design.terms.random import RandomEffects
from countmix.errors import DataError, suggestion
from countmix.posterior.draws.intervals import interval
from countmix.posterior.draws.posterior import Posterior

_MOST_LEVELS = 5_000
_PARTITION_DRAWS = 500
_DRAWS_OF_MANY_LEVELS = 100


@dataclass(frozen=True)
class Clusters:
    """How a Dirichlet process groups a factor's levels.

    Attributes:
        number: The posterior probability of each number of occupied clusters.
        shared: For each pair of levels, the probability that they are in the same cluster. It
            is a square matrix, so only for up to 5,000 levels.
        partition: The sampled partition nearest to `shared` in squared error (Dahl, 2006), with
            clusters numbered from the largest.
    """

    number: pd.Series
    partition: pd.Series
    _factor: str = field(repr=False)
    _shared: np.ndarray | None = field(repr=False)

    @cached_property
    def shared(self) -> pd.DataFrame:
        """For each pair of levels, the probability that they are in the same cluster."""
        levels = self.partition.index
        if self._shared is None:
            raise DataError(
                f"Shared membership is a square matrix, computed for at most {_MOST_LEVELS:,} "
                f"levels; {self._factor} has {len(levels):,}."
            )
        return pd.DataFrame(self._shared, levels, levels)


def count_factor(posterior: Posterior, name: str | None) -> int:
    """The position of a grouping factor of the count part, for what the zero part's lack."""
    design = posterior.design
    counted = [term.name for term in design.random]
    others = [term.name for term in design.all_random() if term.name not in counted]
    if name in others or (others and not counted):
        raise ValueError(
            f"The effects of {name if name in others else others[0]} are only in the zero part, "
            "where they are normal. ranef() gives them, and summary() their sd."
        )
    return posterior.factor(name)


def _by_level(term: RandomEffects, draws: np.ndarray, alpha: float) -> pd.DataFrame:
    names = pd.MultiIndex.from_product([term.groups.labels, term.names], names=["level", "effect"])
    columns = (draws.mean(axis=0), draws.std(axis=0), *interval(draws, alpha))
    values = dict(
        zip(("estimate", "std_err", "conf_low", "conf_high"), map(np.ravel, columns), strict=True)
    )
    return pd.DataFrame(values, names).reset_index()


def level_effects(posterior: Posterior, k: int, alpha: float) -> pd.DataFrame:
    """One row for each level and effect."""
    return _by_level(posterior.design.random[k], posterior[f"effects/{k}"], alpha)


def effects_in_both_parts(posterior: Posterior, name: str | None, alpha: float) -> pd.DataFrame:
    """Those of the count part, and then of the zero part. The count part's factor is the default."""
    design = posterior.design
    names = list(dict.fromkeys(term.name for term in design.all_random()))
    if not names:
        raise ValueError("The model has no random effects.")
    if name is None and len(design.random or names) == 1:
        name = names[0]
    if name not in names:
        raise ValueError(f"Name one of the grouping factors. {suggestion(name, names)}")
    draws = [posterior[f"effects/{k}"] for k in range(len(design.random))]
    if design.zero:
        draws += [posterior[f"zero/effects/{k}"][..., None] for k in range(len(design.zero.random))]
    parts = zip(design.all_random(), draws, strict=True)
    frames = [_by_level(term, own, alpha) for term, own in parts if term.name == name]
    return pd.concat(frames, ignore_index=True)


def distribution(
    posterior: Posterior,
    k: int,
    effect: str | None,
    at: np.ndarray | None,
    alpha: float,
    least_sd: float = 0.0,
) -> pd.DataFrame:
    """The distribution function of one effect, and its density if it has one, with bands.

    Components that are narrower than `least_sd` are widened to it.
    """
    term = posterior.design.random[k]
    if effect is not None and effect not in term.names:
        raise ValueError(f"{term.name} has no effect {effect!r}. {suggestion(effect, term.names)}")
    a = term.names.index(effect or term.names[0])
    draws = posterior.some_draws(1000)
    atoms = posterior[f"atoms/{k}"][draws, :, a]
    weights = posterior[f"weights/{k}"][draws]
    sd = np.maximum(np.linalg.norm(posterior[f"spread/{k}"][draws, a], axis=1), least_sd)[:, None]
    if at is None:
        means = posterior[f"effects/{k}"][..., a].mean(axis=0)
        total = np.median(posterior.covariance(k)[:, a, a]) ** 0.5
        at = np.linspace(
            min(means.min() - total / 2, -3 * total), max(means.max() + total / 2, 3 * total), 121
        )
    points = np.atleast_1d(np.asarray(at, float))
    curves = {}
    if term.distribution == "dp":
        curves["cdf"] = [np.sum(weights * (atoms <= x), axis=1) for x in points]
    else:
        curves["cdf"] = [np.sum(weights * special.ndtr((x - atoms) / sd), axis=1) for x in points]
        curves["density"] = [
            np.sum(weights * np.exp(-0.5 * ((x - atoms) / sd) ** 2) / sd, axis=1)
            / np.sqrt(2 * np.pi)
            for x in points
        ]
    frame = pd.DataFrame({"value": points})
    for name, values in curves.items():
        frame[name] = np.mean(values, axis=1)
        frame[f"{name}_low"], frame[f"{name}_high"] = interval(np.transpose(values), alpha)
    return frame


def _shared_membership(labels: np.ndarray) -> np.ndarray:
    shared = np.zeros((labels.shape[1], labels.shape[1]))
    for slot in np.unique(labels):
        inside = (labels == slot).astype(np.float32)
        shared += inside.T @ inside
    return shared / len(labels)


def _nearest_to(shared: np.ndarray, partitions: np.ndarray) -> np.ndarray:
    def loss(partition: np.ndarray) -> float:
        members = (partition[:, None] == np.unique(partition)).astype(float)
        return float(np.sum(members.sum(axis=0) ** 2) - 2 * np.sum(members * (shared @ members)))

    return min(partitions, key=loss)


def _most_central(partitions: np.ndarray) -> np.ndarray:
    """The one nearest to their own shared membership, without forming that matrix.

    The pairs that two partitions both join are the squares of their cross table's counts.
    """
    partitions = partitions.astype(np.int64)
    slots = partitions.max() + 1

    def joined(one: np.ndarray, other: np.ndarray) -> float:
        return float(np.sum(np.bincount(one * slots + other) ** 2))

    def loss(one: np.ndarray) -> float:
        return joined(one, one) - 2 * float(np.mean([joined(one, other) for other in partitions]))

    return min(partitions, key=loss)


def _at_most(count: int, draws: np.ndarray) -> np.ndarray:
    return draws[:: -(-len(draws) // count)]


def clusters(posterior: Posterior, k: int) -> Clusters:
    """For a factor with a Dirichlet process."""
    term = posterior.design.random[k]
    if term.distribution == "normal":
        raise ValueError(f"{term.name} has normal effects, which form no clusters.")
    labels = posterior[f"labels/{k}"]
    shared = None
    if len(term.groups) > _MOST_LEVELS:
        nearest = _most_central(_at_most(_DRAWS_OF_MANY_LEVELS, labels))
    else:
        shared = _shared_membership(labels)
        nearest = _nearest_to(shared, _at_most(_PARTITION_DRAWS, labels))
    best = pd.Series(nearest, term.groups.labels, name="cluster")
    ranks = {label: rank for rank, label in enumerate(best.value_counts().index)}
    number = (
        pd.Series(posterior[f"clusters/{k}"], name="clusters")
        .value_counts(normalize=True)
        .sort_index()
    )
    return Clusters(number.rename("probability"), best.map(ranks), term.name, shared)
