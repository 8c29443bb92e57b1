"""That a smooth is flat, after Wood (2013).

A curve is taken at its rows, each weighted by its information, and tested along the directions in
which its draws vary most. Their covariance is that given the smoothness, since the uncertainty of the
smoothness stretches a real curve along itself, and would hide it.

If the data supplies the share l of a direction's precision, then under a flat truth its squared mean
over its variance is l times a chi-squared variate. The shares add up to the effective degrees of
freedom. The same data chose the smoothness, so each share is raised to `2 l - l^2`, as Wood's are. The
statistic is referred to a scaled chi-squared with the first two moments of that weighted sum.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from countmix.design.design import Design
from countmix.design.terms.smooths.smooth import Smooth
from countmix.errors import few
from countmix.formula.terms import Term
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.predict.predictor import Predictor
from countmix.posterior.term_tests.degrees import effective_degrees, given_hyperparameters
from countmix.posterior.term_tests.fixed import columns_by_term, label
from countmix.posterior.term_tests.statistic import Evidence, Test, untested

_DRAWS_FOR_WEIGHTS = 20
# The share of a smooth's variance that a rival's draws may take back. A step or a slope beside a
# curve takes much, and yet both are known.
_MOST_BY_SMOOTH, _MOST_BY_FIXED = 0.5, 0.9


class _Piece(NamedTuple):
    """A part of the linear predictor, `columns @ coefficients[places]`, apart from its `levels`."""

    columns: sparse.csr_array
    places: np.ndarray
    levels: sparse.csr_array
    degrees: float


def _joined(pieces: Sequence[_Piece]) -> _Piece:
    return _Piece(
        columns=sparse.hstack([piece.columns for piece in pieces], "csr"),
        places=np.concatenate([piece.places for piece in pieces]),
        levels=sparse.hstack([piece.levels for piece in pieces], "csr"),
        degrees=sum(piece.degrees for piece in pieces),
    )


def _shares(variances: np.ndarray, degrees: float) -> np.ndarray:
    """l, in proportion to falling variances but at most 1, and adding up to `degrees`."""
    shares = np.ones(len(variances))
    for full in range(len(variances)):
        rest = variances[full:] * (degrees - full) / variances[full:].sum()
        if rest[0] <= 1:
            shares[full:] = rest
            break
    return shares


def _information(posterior: Posterior) -> np.ndarray:
    """Roughly, of each row on its log mean: a negative binomial's at the fitted mean."""
    design = posterior.design
    predictor = Predictor(posterior, posterior.training, "fitted", 0, _DRAWS_FOR_WEIGHTS)
    mean = np.clip(predictor.expected(lambda draws: np.median(draws, axis=0)), 1e-9, 1e15)
    times = np.ones(len(mean)) if design.weights is None else design.weights
    excess = times @ (((design.counts - mean) ** 2 - mean) / (1 + mean) ** 2)
    overdispersion = max(excess / (times @ (mean / (1 + mean)) ** 2), 0.0)
    return times * mean / (1 + overdispersion * mean)


def _is_within(design: Design, term: Term, smooth: Smooth) -> bool:
    """Whether a fixed term is a function of the smooth's axes, and perhaps of its levels."""
    read = design.namespace.columns
    own, multipliers = set(read(term)), set(read(smooth.times))
    allowed = {*read(smooth.axes), *read(smooth.by), *multipliers}
    return bool(own & set(read(smooth.axes))) and multipliers <= own <= allowed


def is_trend(design: Design, term: Term, smooth: Smooth) -> bool:
    """Whether a fixed term carries a slope of the smooth, and so is part of its test."""
    names = {factor.unlabelled().name for factor in term}
    others = {factor.unlabelled().name for factor in (*smooth.by, *smooth.times)}
    is_slope = any(names - others == {axis.name} for axis in smooth.fixed_slopes())
    return is_slope and _is_within(design, term, smooth)


class CurveTests:
    """The tests of a posterior's smooths. `bounding` marks the rows that count as events."""

    def __init__(self, posterior: Posterior, evidence: Evidence, bounding: np.ndarray) -> None:
        self._posterior = posterior
        self._design = design = posterior.design
        self._evidence = evidence
        self._bounding = bounding
        self._weight = sparse.diags_array(_information(posterior))
        self._fixed = sparse.csr_array(posterior.training.matrix[:, design.blocks[-1].stop :])
        self._terms = columns_by_term(design.fixed.linear)

    def _fixed_piece(self, places: np.ndarray, rows: np.ndarray, degrees: float) -> _Piece:
        columns = sparse.diags_array(1.0 * rows) @ self._fixed[:, places]
        first = self._design.blocks[-1].stop
        return _Piece(columns, first + places, sparse.csr_array(1.0 * rows[:, None]), degrees)

    def _copies(self, k: int, degrees: np.ndarray) -> Iterator[_Piece]:
        """Each curve, with any fixed slopes that carry its trend."""
        design = self._design
        smooth = design.smooths[k]
        level, multiplier = smooth.copy_and_multiplier(design.rows)
        slopes = [places for term, places in self._terms.items() if is_trend(design, term, smooth)]
        for copy in range(smooth.copies):
            own = copy * smooth.size + np.arange(smooth.size)
            levels = sparse.csr_array((multiplier * (level == copy))[:, None])
            piece = _Piece(
                design.bases[k][:, own], design.blocks[k].start + own, levels, degrees[copy]
            )
            if slopes:
                count = min(len(slopes), len(smooth.axes))
                trend = self._fixed_piece(np.concatenate(slopes), level == copy, count)
                piece = _joined([piece, trend])._replace(levels=levels)
            yield piece

    def _gram(self, piece: _Piece) -> np.ndarray:
        weighted = self._weight @ piece.columns
        sums = (piece.levels.T @ weighted).toarray()
        of_levels = (piece.levels.T @ self._weight @ piece.levels).toarray()
        return (piece.columns.T @ weighted).toarray() - sums.T @ np.linalg.pinv(of_levels) @ sums

    def _directions(self, piece: _Piece, hyper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The draws along the leading directions, and those directions' shares."""
        sizes, axes = np.linalg.eigh(self._gram(piece))
        draws = self._posterior["coefficients"][:, piece.places]
        curves, _ = given_hyperparameters(draws @ (axes * np.sqrt(np.maximum(sizes, 0))), hyper)
        variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(curves.T)))
        usable = np.flatnonzero(variances > 1e-10 * variances[-1])[::-1]
        degrees = max(piece.degrees, 1.0)
        rank = math.ceil(degrees)
        return curves @ directions[:, usable[:rank]], _shares(variances[usable], degrees)[:rank]

    def _test(self, pieces: Sequence[_Piece], smooths: Sequence[int], note: str = "") -> Test:
        """The pieces are taken as independent."""
        evidence = self._evidence
        df = sum(piece.degrees for piece in pieces)
        ranks = [max(math.ceil(piece.degrees), 1) for piece in pieces]
        if reason := evidence.lack(sum(ranks) if evidence.degrees else max(ranks)):
            return untested(df, reason)
        hyper = np.hstack([self._posterior[f"hyper/{k}"] for k in smooths])
        found = [self._directions(piece, hyper) for piece in pieces]
        statistic = sum(evidence.quadratic_form(draws) for draws, _ in found if draws.size)
        shares = np.concatenate([own for _, own in found])
        if not shares.size:
            return untested(df, "its draws do not vary")
        # A sandwich can give a direction any share, so robust draws are allowed the largest.
        shares = np.ones(len(shares)) if self._posterior.robustness else shares * (2 - shares)
        scale = shares @ shares / shares.sum()
        return Test(statistic, df, evidence.pvalue(statistic / scale, shares.sum() / scale), note)

    def _of_smooth(self, k: int, copies: list[_Piece]) -> Test:
        smooth = self._design.smooths[k]
        level, _ = smooth.copy_and_multiplier(self._design.rows)
        has_events = np.bincount(level, self._bounding, smooth.copies) > 0
        if not has_events.any():
            return untested(math.nan, "only the prior describes it")
        note = ""
        if smooth.groups and not has_events.all():
            note = (
                f"without {few(smooth.groups.labels[~has_events])}, which only the prior describes"
            )
        return self._test([copies[c] for c in np.flatnonzero(has_events)], [k], note)

    def _cancelled(self, one: _Piece, other: _Piece) -> float:
        """The share of the first's variance that the second's draws take back."""
        both = _joined([one, other])
        products = self._gram(both) * np.cov(self._posterior["coefficients"][:, both.places].T)
        split = len(one.places)
        return float(-products[:split, split:].sum() / max(products[:split, :split].sum(), 1e-300))

    def _rivals(self, wholes: dict[int, _Piece]) -> Iterator[tuple[int, int | Term]]:
        """Each smooth with the smooths and fixed terms that could draw the same curve."""
        design = self._design
        read = design.namespace.columns
        for k, j in combinations(wholes, 2):
            one, other = design.smooths[k], design.smooths[j]
            if set(read(one.axes)) & set(read(other.axes)) and one.times == other.times:
                yield k, j
        for k in wholes:
            for term in self._terms:
                is_taken = any(is_trend(design, term, smooth) for smooth in design.smooths)
                if _is_within(design, term, design.smooths[k]) and not is_taken:
                    yield k, term

    def _overlaps(self, wholes: dict[int, _Piece]) -> list[dict[int | Term, _Piece]]:
        """Sets of smooths and fixed terms that are known only together."""
        everywhere = np.ones(len(self._design.counts), bool)
        sets: list[dict[int | Term, _Piece]] = []
        for k, rival in self._rivals(wholes):
            if isinstance(rival, int):
                other = wholes[rival]
                shares = self._cancelled(wholes[k], other), self._cancelled(other, wholes[k])
                overlaps = max(shares) > _MOST_BY_SMOOTH
            else:
                other = self._fixed_piece(self._terms[rival], everywhere, len(self._terms[rival]))
                overlaps = self._cancelled(wholes[k], other) > _MOST_BY_FIXED
            if overlaps:
                merged = {k: wholes[k], rival: other}
                for earlier in [own for own in sets if set(own) & set(merged)]:
                    sets = [own for own in sets if own is not earlier]
                    merged = earlier | merged
                sets.append(merged)
        return sets

    def all(self) -> dict[str, Test]:
        """By name: every smooth, any fixed term that overlaps one, and each overlap's sum."""
        design = self._design
        found, wholes = {}, {}
        for k, smooth in enumerate(design.smooths):
            block = smooth.block(design.priors, design.family.scale)
            if block.order:
                found[smooth.name] = untested(math.nan, "a monotone curve cannot be flat")
                continue
            copies = list(self._copies(k, effective_degrees(self._posterior, k, block)))
            found[smooth.name] = self._of_smooth(k, copies)
            wholes[k] = _joined(copies)
        for members in self._overlaps(wholes) if not self._evidence.lack(1) else []:
            names = [design.smooths[m].name if isinstance(m, int) else label(m) for m in members]
            total = " + ".join(names)
            for name, piece in zip(names, members.values(), strict=True):
                found[name] = untested(piece.degrees, f"only the sum {total} is known, and tested")
            smooths = [m for m in members if isinstance(m, int)]
            found[total] = self._test([_joined(list(members.values()))], smooths)
        return found
