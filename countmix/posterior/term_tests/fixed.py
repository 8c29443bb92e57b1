"""That all of a fixed term's printed coefficients are zero."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from countmix.design.terms.fixed import Fixed
from countmix.design.terms.linear import Linear
from countmix.formula.terms import Term, term_name
from countmix.posterior.term_tests.statistic import Evidence, Test, untested

_ONE_SIDED = (
    "the data bounds it on one side only, as where a level has only zeros, so a Wald test would "
    "miss its effect: read its intervals, or compare() fits with and without it"
)


def columns_by_term(linear: Linear) -> dict[Term, np.ndarray]:
    """The places of each term's printed coefficients."""
    owner = np.array(linear.owner, int)[linear.kept]
    return {linear.terms[k]: np.flatnonzero(owner == k) for k in dict.fromkeys(owner)}


def label(term: Term) -> str:
    """The term's row in the table."""
    return term_name(term) if term else "Intercept"


def _context(term: Term, linear: Linear) -> str:
    """The other predictors of the interactions that contain a term."""
    others = [
        factor.name
        for wider in linear.terms
        if term and set(term) < set(wider)
        for factor in wider
        if factor not in term
    ]
    return f"at the reference or zero of {', '.join(dict.fromkeys(others))}" if others else ""


def one_sided(fixed: Fixed, bounding: Sequence[np.ndarray]) -> np.ndarray:
    """Which printed coefficients some mask of rows does not determine.

    Each mask marks the rows that bound the linear predictor on one side: non-zero counts do from below.
    Along a direction that none of them sees, the posterior is the prior's long tail, and its sd
    hides any effect (Hauck and Donner, 1977).
    """
    found = np.zeros(len(fixed.names), bool)
    for rows in bounding:
        unseen = fixed.unseen_directions(rows)
        scale = np.abs(fixed.transform).max(axis=1, initial=0)[:, None]
        found |= (np.abs(fixed.transform @ unseen) > 1e-6 * scale).any(axis=1)
    return found


def fixed_tests(
    fixed: Fixed, draws: np.ndarray, bounding: Sequence[np.ndarray], evidence: Evidence
) -> dict[str, Test]:
    """By the terms' labels. `bounding` is as in `one_sided`."""
    is_one_sided = one_sided(fixed, bounding)
    found = {}
    for term, places in columns_by_term(fixed.linear).items():
        df = len(places)
        if reason := _ONE_SIDED if is_one_sided[places].any() else evidence.lack(df):
            found[label(term)] = untested(df, reason)
            continue
        statistic = evidence.quadratic_form(draws[:, places])
        pvalue = evidence.pvalue(statistic, df)
        found[label(term)] = Test(statistic, df, pvalue, _context(term, fixed.linear))
    return found
