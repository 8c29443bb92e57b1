"""The table of tests of whole terms."""

from __future__ import annotations

from itertools import product

import numpy as np
import pandas as pd

from countmix.design.design import Design
from countmix.posterior.draws import diagnostics
from countmix.posterior.draws.posterior import Posterior
from countmix.posterior.term_tests.curves import CurveTests, is_trend
from countmix.posterior.term_tests.fixed import columns_by_term, fixed_tests, label
from countmix.posterior.term_tests.statistic import Evidence, Test


def _evidence(posterior: Posterior) -> Evidence:
    effective = min(diagnostics.watched(posterior).ess_bulk.fillna(0).median(), len(posterior))
    degrees = posterior.robustness.degrees_of_freedom if posterior.robustness else None
    return Evidence(float(effective), degrees)


def _above_least(design: Design) -> np.ndarray:
    return design.counts > design.options.count_part_lower


def _curve_tests(posterior: Posterior) -> dict[str, Test]:
    if not posterior.design.smooths:
        return {}
    return CurveTests(posterior, _evidence(posterior), _above_least(posterior.design)).all()


def smooth_tests(posterior: Posterior) -> dict[str, Test]:
    """By the smooths' names, with any sums of terms that overlap."""
    return posterior.remembered(_curve_tests)


def wald_tests(posterior: Posterior) -> pd.DataFrame:
    """Of the fixed terms, the smooths, and then the terms of any zero part."""
    design = posterior.design
    counts = design.counts
    evidence = _evidence(posterior)
    draws = posterior["coefficients"][:, design.columns - len(design.fixed.names) :]
    tests = fixed_tests(
        design.fixed, draws, [_above_least(design), counts < design.upper], evidence
    )
    for term, smooth in product(columns_by_term(design.fixed.linear), design.smooths):
        if is_trend(design, term, smooth) and not tests[label(term)].note:
            note = f"only the trend of {smooth.name}, whose own test includes it"
            tests[label(term)] = tests[label(term)]._replace(note=note)
    tests |= smooth_tests(posterior)
    if design.zero:
        draws = posterior["zero/coefficients"]
        own = fixed_tests(design.zero.fixed, draws, [counts == 0, counts > 0], evidence)
        tests |= {f"zero({name})": test for name, test in own.items()}
    frame = pd.DataFrame(list(tests.values()), list(tests), Test._fields)
    return frame.astype({"df": float}).rename_axis("term")
