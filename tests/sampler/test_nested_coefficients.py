"""The step for coefficients that are constant within a nested factor's levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit.calls import Program
from countmix.sampler.adaptation.loglink import LogLinkSampler
from countmix.sampler.loglink.factor_steps import TradeWithLevels
from countmix.sampler.run.step import calls_of

FORMULA = "y ~ x + of_class + of_school + (1|school) + (1|group)"


def uneven_schools():
    rng = np.random.default_rng(0)
    school_of_group = np.repeat(np.arange(5), [1, 2, 3, 4, 2])
    group = np.repeat(np.arange(12), rng.integers(1, 5, 12))
    school = school_of_group[group]
    columns = {"of_class": rng.normal(size=12)[group], "of_school": rng.normal(size=5)[school]}
    rows = {"y": rng.poisson(3, len(group)), "x": rng.normal(size=len(group))}
    return pd.DataFrame({"group": group, "school": school, **columns, **rows})


def trade_of(formula):
    priors = {"Intercept": cm.priors.Normal(1, 0.5), "of_class": cm.priors.Normal(-0.5, 0.3)}
    model = cm.CountMix.from_formula(formula, uneven_schools(), family="poisson", priors=priors)
    sampler = LogLinkSampler(assemble(model._design), np.random.SeedSequence(0))
    sampler.allow_clusters()
    Program(calls_of(sampler.steps()))(30)
    (trade,) = (step for step in sampler.steps() if isinstance(step, TradeWithLevels))
    return sampler.predictor, trade


def deviations(factor):
    return (factor.effects.value - factor.effects.atom[factor.effects.label])[:, 0]


def test_it_draws_from_the_regression_of_the_levels_totals_and_moves_no_row():
    predictor, trade = trade_of(FORMULA)
    arrays, beta, places = predictor.arrays, predictor.system.value, trade.columns.places
    inner, outer = predictor.factors
    design = arrays.cells[arrays.cell].toarray()
    _, first_rows = np.unique(inner.grouping.level, return_index=True)
    columns = design[first_rows][:, places]
    schools = np.eye(5)[outer.grouping.level[first_rows]]
    assert len(places) == 3

    totals = columns @ beta[places] + deviations(inner) + schools @ deviations(outer)
    covariance = inner.effects.spread[0, 0] ** 2 * np.eye(12)
    covariance += outer.effects.spread[0, 0] ** 2 * schools @ schools.T
    weighted = np.linalg.solve(covariance, columns).T
    prior = arrays.fixed_precision
    others = np.where(np.isin(np.arange(len(beta)), places), 0, beta)
    precision = weighted @ columns + prior[np.ix_(places, places)]
    linear = weighted @ totals + (prior @ (arrays.fixed_mean - others))[places]
    mean = np.linalg.solve(precision, linear)

    def outer_residual():
        """From its conditional mean, which the move must keep."""
        left = np.linalg.solve(covariance, totals - columns @ beta[places])
        return deviations(outer) - outer.effects.spread[0, 0] ** 2 * schools.T @ left

    residual, step, draws = outer_residual(), trade.calls()[-1], []
    for _ in range(4000):
        step()
        draws.append(beta[places])
    white = (np.array(draws) - mean) @ np.linalg.cholesky(precision)
    assert min(stats.kstest(own, "norm").pvalue for own in white.T) > 0.001
    np.testing.assert_allclose(np.cov(white.T), np.eye(3), atol=4 * np.sqrt(2 / 4000))
    np.testing.assert_allclose(outer_residual(), residual, atol=1e-9)
    effects = sum(own.effects.value[own.grouping.level, 0] for own in predictor.factors)
    np.testing.assert_allclose(design @ beta + effects, predictor.fitted, atol=1e-9)


@pytest.mark.parametrize(
    "formula",
    ["y ~ of_class + x + (1|school) + (x|group)", "y ~ of_class + (0+x|school) + (0+x|group)"],
)
def test_factors_with_slopes_go_without_it(formula):
    _, trade = trade_of(formula)
    assert trade.columns is None
