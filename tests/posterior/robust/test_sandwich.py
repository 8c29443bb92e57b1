"""The estimate and its covariance, against R, statsmodels and direct sums."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, optimize, stats

import countmix as cm
from countmix.design.assemble import assemble_in_order
from countmix.posterior.draws.centring import Reporter
from countmix.posterior.robust.estimate import Estimate, setting_of
from countmix.sandwich.elimination import chains_of_effects
from countmix.sandwich.penalties import rough_scales
from tests.conftest import short_fit
from tests.posterior.robust.cases import frame

R = pd.read_csv(Path(__file__).parent / "recorded" / "answers.csv", index_col=0)
DATA = cm.datasets.load("epilepsy")
DATA["weight"] = 1 + DATA.subject % 3 + 2 * (DATA.seizures > 5)
DATA["batch"] = (7 * DATA.subject + 3 * DATA.period) % 20
FORMULA = "seizures ~ treatment + log(baseline) + period"
UNCORRECTED = {"groups": "subject", "use_correction": False}


def estimated(formula, data, **options):
    design = cm.CountMix.from_formula(formula, data, **{"robust": True} | options)._design
    setting = setting_of(design, assemble_in_order(design))
    estimate = Estimate(setting, rough_scales(setting.problem.arrays))
    reported = Reporter(design).reported(np.eye(design.columns)).T
    whitener = reported @ estimate.sandwich.whitener
    errors = np.sqrt(np.diag(whitener @ sum(estimate.covariance) @ whitener.T))
    return reported @ estimate.solution.coefficients, errors, estimate


@pytest.mark.parametrize(
    ("name", "options", "clusters"),
    [
        *((name, {"cov_type": name}, np.inf) for name in ("HC0", "HC1", "HC2", "HC3")),
        ("HC3", {}, np.inf),
        ("CR0", {"cov_type": "cluster", "cov_kwds": UNCORRECTED}, np.inf),
        ("CR1", {"cov_type": "cluster", "cluster": "subject"}, np.inf),
        ("CR3", {"cluster": "subject"}, np.inf),
        ("two_way_CR1", {"cov_type": "cluster", "cluster": ["subject", "batch"]}, np.inf),
        ("weighted_HC3", {"sampling_weights": "weight"}, np.inf),
        ("survey_rows", {"sampling_weights": "weight", "cov_type": "HC0"}, 236),
        (
            "survey_subjects",
            {"sampling_weights": "weight", "cov_type": "cluster", "cov_kwds": UNCORRECTED},
            59,
        ),
    ],
)
def test_against_r(name, options, clusters):
    coefficients, errors, _ = estimated(FORMULA, DATA, **options)
    wanted = "survey_estimate" if "sampling_weights" in options else "estimate"
    np.testing.assert_allclose(coefficients, R.loc[wanted], atol=2e-4)
    survey_correction = (1 - 1 / clusters) ** -0.5
    np.testing.assert_allclose(errors * survey_correction, R.loc[name], rtol=2e-3)


def glm(data=DATA, **options):
    formula = FORMULA.replace("log", "np.log")
    return sm.GLM.from_formula(formula, data, family=sm.families.Poisson(), **options)


def test_a_statsmodels_script_carries_over():
    options = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.subject}}
    theirs = glm().fit(**options)
    model = cm.CountMix.from_formula(FORMULA, DATA, family=sm.families.Poisson())
    ours = model.fit(**options, chains=2, warmup=100, seed=1)
    assert ours.robust
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.01)
    apart = np.abs(ours.params.to_numpy() - theirs.params) / theirs.bse
    assert apart.iloc[1:].max() < 0.002
    assert apart.iloc[0] < 0.06  # Half its variance, so that the fitted values add up.
    ends = np.abs(ours.conf_int().to_numpy() - theirs.conf_int()).div(theirs.bse, axis=0)
    assert ends.to_numpy().max() < 0.1  # The intercept's shift, and the quantiles' error.


def test_a_huge_dispersion_does_not_let_default_priors_into_a_group_of_small_counts():
    rng = np.random.default_rng(0)
    means = np.concatenate([[2.0] * 1000, [4.0] * 100, rng.lognormal(6, 1.5, 40)])
    data = pd.DataFrame({"y": rng.poisson(means), "g": np.repeat([*"abc"], [1000, 100, 40])})
    theirs = sm.GLM.from_formula("y ~ g", data, family=sm.families.Poisson()).fit(cov_type="HC0")
    ours = short_fit("y ~ g", data, cov_type="HC0", family="poisson")
    np.testing.assert_allclose(ours.bse, theirs.bse, rtol=0.01)
    np.testing.assert_allclose((ours.params - theirs.params) / theirs.bse, 0, atol=0.26)


def test_a_few_treated_clusters_get_students_interval_on_their_number():
    rng = np.random.default_rng(0)
    data = frame(rng, 300, 2)
    data["y"] = rng.poisson(200 * rng.gamma(8, 1 / 8, 300)[data.subject])
    totals = data.groupby("subject").y.sum()[:6]
    fit = short_fit("y ~ I(subject < 6)", data, cluster="subject", family="poisson", draws=2000)
    half_width = stats.t(5).ppf(0.975) * totals.sem() / totals.mean()
    assert np.ptp(fit.conf_int().iloc[1]) / 2 == pytest.approx(half_width, rel=0.06)
    with pytest.warns(cm.DataWarning, match="Fewer than five .* decide 'I\\(subject < 1\\)'"):
        short_fit("y ~ I(subject < 1)", data, cluster="subject", family="poisson")


def test_two_ways_are_no_surer_than_both_one_way_sandwiches():
    assert R.period["two_way_CR1"] < R.period["CR1"] / 3  # By the chance of a subtraction.
    fit = short_fit(FORMULA, DATA, cluster=["subject", "batch"], family="poisson")
    least = min(estimated(FORMULA, DATA, cluster=way)[1][-1] for way in ("subject", "batch"))
    assert fit.bse["period"] == pytest.approx(least * (19 / 17) ** 0.5, rel=0.05)


def test_default_intervals_are_students():
    fit = short_fit(FORMULA, DATA, cluster="subject", family="poisson", draws=4000)
    half_widths = np.diff(fit.conf_int(), axis=1).ravel() / 2
    np.testing.assert_allclose(half_widths, stats.t(58).ppf(0.975) * R.loc["CR3"], rtol=0.03)
    test = fit.wald_test_terms().loc["treatment"]
    t = R.loc["estimate"].iloc[1] / R.loc["CR3"].iloc[1]
    assert test.pvalue == pytest.approx(2 * stats.t(58).sf(abs(t)), abs=0.02)


@pytest.mark.parametrize("options", [{}, {"cluster": "subject"}])
def test_frequencies_are_repeated_rows(options):
    once = estimated(FORMULA, DATA, freq_weights="weight", **options)
    repeated = DATA.loc[DATA.index.repeat(DATA.weight)]
    # Row labels as clusters keep the repeats from being merged.
    whole = estimated(FORMULA, repeated, **{"cluster": np.arange(len(repeated))} | options)
    np.testing.assert_allclose(once[0], whole[0], atol=1e-4)
    np.testing.assert_allclose(once[1], whole[1], rtol=1e-3)


def gee(columns, counts, groups, variance, observed_bread):
    """By direct sums: the solution of `sum D' inv(V) (y - mu) = 0`, and its CR0 errors."""

    def scores(beta, counts=counts):
        mean = np.exp(columns @ beta)
        return np.array(
            [
                (columns[own].T * mean[own])
                @ np.linalg.solve(variance(mean[own], own), counts[own] - mean[own])
                for own in groups
            ]
        )

    beta = optimize.fsolve(lambda beta: scores(beta).sum(axis=0), np.zeros(columns.shape[1]))
    at = counts if observed_bread else np.exp(columns @ beta)
    bread = np.linalg.inv(optimize.approx_fprime(beta, lambda beta: scores(beta, at).sum(axis=0)))
    return beta, np.linalg.norm(scores(beta) @ bread.T, axis=0)


@pytest.mark.parametrize("term", ["(1|subject)", "ar1(visit|subject)"])
def test_bars_and_series_give_estimating_equations_that_are_linear_in_the_counts(term):
    rng = np.random.default_rng(0)
    data = frame(rng, 120, 5).query("index % 7 != 3")
    level = rng.choice([0.0, 1.0, 4.0], 120)[data.subject]
    data["y"] = rng.poisson(level * np.exp(0.5 * data.x - 0.3 * data.arm))
    options = {"cov_type": "cluster", "cov_kwds": UNCORRECTED}
    coefficients, errors, estimate = estimated(f"y ~ arm + x + {term}", data, **options)
    solution = estimate.solution
    between = solution.factors[0].known.covariance.item() if solution.factors else 0.0
    visit = data.visit.to_numpy()

    def variance(mean, rows):
        correlation = solution.rho ** np.abs(np.subtract.outer(visit[rows], visit[rows]))
        products = np.outer(mean, mean)
        return solution.dispersion * np.sqrt(products) * correlation + between * products

    columns = np.column_stack([np.ones(len(data)), data.arm, data.x])
    groups = list(data.groupby("subject").indices.values())
    beta, direct = gee(columns, data.y.to_numpy(), groups, variance, observed_bread=between > 0)
    assert between > 0.1 or solution.rho > 0.3
    np.testing.assert_allclose(coefficients, beta, atol=1e-3)
    np.testing.assert_allclose(errors, direct, rtol=2e-3)


def test_a_spline_gets_the_penalised_sandwich():
    rng = np.random.default_rng(0)
    data = frame(rng, 300, 1)
    data["y"] = rng.poisson(rng.gamma(2, 4 * np.exp(np.sin(5 * data.x))))
    *_, estimate = estimated("y ~ s(x)", data, cov_type="HC0")
    solution = estimate.solution
    columns, mean, phi = solution.design.toarray(), solution.mean, solution.dispersion
    prior = solution.linear.prior
    scores = columns * ((solution.counts - mean) / phi)[:, None]
    centred = solution.coefficients - np.append(np.zeros(12), solution.problem.arrays.fixed_mean)
    np.testing.assert_allclose(scores.sum(axis=0), prior @ centred, atol=1e-2)
    bread = linalg.inv((columns.T * mean / phi) @ columns + prior)
    direct = bread @ (scores.T @ scores + prior) @ bread
    whitener = estimate.sandwich.whitener
    found = whitener @ sum(estimate.covariance) @ whitener.T
    np.testing.assert_allclose(columns @ found @ columns.T, columns @ direct @ columns.T, atol=1e-6)


def test_crossed_and_nested_effects_are_eliminated_as_by_a_dense_solve():
    formula = "seizures ~ log(baseline) + (period|subject) + (1|batch) + (1|treatment)"
    *_, estimate = estimated(formula, DATA)
    linear = estimate.solution.linear
    effects = linear.effect_columns.toarray()
    cross = effects[: len(DATA)].T @ linear.columns.toarray()
    np.testing.assert_allclose(
        linear.following, np.linalg.solve(effects.T @ effects, cross), atol=1e-5
    )
    chains = chains_of_effects(estimate.solution.problem.arrays.groupings)
    assert sorted(np.bincount(chains)) == [20, 2 * 59 + 2]


def test_a_clusters_own_fixed_effect_is_not_given_an_error_of_zero():
    formula = "seizures ~ period + C(subject)"
    data = DATA[DATA.groupby("subject").seizures.transform("min") > 0]
    _, errors, estimate = estimated(formula, data, cluster="subject")
    quasi = sm.GLM.from_formula(formula, data, family=sm.families.Poisson())
    working = quasi.fit(scale=float(estimate.solution.dispersion)).bse.filter(like="subject")
    np.testing.assert_allclose(errors[2:], working, rtol=0.01)


def test_degrees_of_freedom_count_the_rows_or_events_that_decide_a_contrast():
    def degrees(treated):
        data = pd.DataFrame({"y": [500] * 999 + [501, *treated]})
        *_, estimate = estimated("y ~ arm", data.assign(arm=1 * (data.index >= 1000)))
        return estimate.sandwich.degrees_of_freedom(None, np.array([[0.0, 1.0]])).item()

    assert degrees([500] * 6) == pytest.approx(6, rel=0.02)
    assert degrees([1] * 3 + [0] * 997) == pytest.approx(2 * 3, rel=0.02)
