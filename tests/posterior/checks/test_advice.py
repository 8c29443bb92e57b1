import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.posterior.checks.neighbours import neighbours
from countmix.posterior.draws import diagnostics
from countmix.posterior.draws.prior import prior_draws
from countmix.sampler.run.chain import Run

ROW = np.arange(48)
DATA = pd.DataFrame({"y": ROW % 5, "g": ROW // 12, "day": ROW % 12, "week": ROW % 12 // 2})
DATA["x"] = np.sin(ROW)


def advice(terms):
    model = cm.CountMix.from_formula(f"y ~ {terms} + (1|g)", DATA, family="poisson")
    return neighbours(prior_draws(model._design, 2, 0)).advice


@pytest.mark.parametrize(
    ("terms", "expected", "followed"),
    [
        ("bs(day)", "see ar1(day|g)", "ar1(day|g)"),
        ("x + day", "see ar1(day|g)", "ar1(day|g)"),
        ("bs(week)", "week has ties within g, so try (1|g:week)", "(1|g:week)"),
        ("x + week", "week has ties within g, so try (1|g:week)", "(1|g:week)"),
    ],
)
def test_advice_on_alike_neighbours_can_be_followed(terms, expected, followed):
    assert advice(terms) == expected
    cm.CountMix.from_formula(f"y ~ {terms} + (1|g) + {followed}", DATA)


def test_a_model_with_ar1_is_not_told_to_add_it():
    assert "ar1" not in advice("x + ar1(day|g)")


@pytest.mark.parametrize(
    ("ess", "run", "expected"),
    [
        (150, Run(1000, 500, 4, 1, 0), "draws=3000"),
        (10, Run(50, 50, 2, 1, 0), "draws=500"),
        (10, Run(1000, 500, 4, 1, 0), "More draws are unlikely to help"),
        (90, Run(10_000, 1000, 4, 1, 0), "More draws are unlikely to help"),
    ],
)
def test_a_longer_run_is_advised_only_where_it_would_help(ess, run, expected):
    assert expected in diagnostics._advice(pd.DataFrame({"ess_bulk": [ess]}), run)
