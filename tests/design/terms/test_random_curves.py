"""The columns and the prior of `(bs(x)|g)`."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

import countmix as cm
from countmix.design.assemble import assemble
from countmix.posterior.draws.prior import prior_draws, raw_prior
from countmix.posterior.predict.predictor import Predictor
from countmix.priors import LogNormal

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(3, 120),
        "x": 10 * RNG.beta(1, 2, 120),
        "w": RNG.normal(size=120),
        "month": np.arange(120) % 12,
        "g": np.arange(120) // 12,
        "arm": np.arange(120) // 60,
    }
)


def design(right, data=DATA, **options):
    return cm.CountMix.from_formula(f"y ~ {right}", data, family="poisson", **options)._design


def bend_covariance(size):
    """Of a P-spline at the rows, about its least-squares line, scaled to a mean variance of 1."""
    x = DATA.x.to_numpy()
    step = np.ptp(x) / (size - 3)
    basis = BSpline(x.min() + step * np.arange(-3, size + 1), np.eye(size), 3)(x)
    walks = basis @ np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))
    line = np.vander(x, 2)
    walks -= line @ np.linalg.lstsq(line, walks, rcond=None)[0]
    return walks @ walks.T / np.mean(np.sum(walks**2, axis=1))


def test_the_whole_basis_has_a_p_splines_covariance():
    term = design("(bs(x, df=12)|g)").random[0]
    level, trend, bends = np.split(term.training, [1, 2], axis=1)
    assert np.all(level == 1)
    assert trend[:, 0] == pytest.approx((DATA.x - DATA.x.mean()) / DATA.x.std(ddof=0), abs=1e-6)
    assert bends @ bends.T == pytest.approx(bend_covariance(12), abs=1e-6)


@pytest.mark.parametrize(("population", "size"), [("1", 12), ("bs(x, df=20)", 20)])
def test_the_default_keeps_the_leading_principal_components(population, size):
    bends = design(f"{population} + (bs(x)|g)").random[0].training[:, 2:]
    variances, shapes = np.linalg.eigh(bend_covariance(size))
    leading = shapes[:, -4:] * variances[-4:] @ shapes[:, -4:].T
    assert variances[-4:].sum() > 0.99 * variances.sum()
    assert bends @ bends.T == pytest.approx(leading / np.diag(leading).mean(), abs=1e-6)


def test_cyclic_curves_are_stationary_and_have_no_trend():
    term = design("(bs(month, cyclic=12)|g)").random[0]
    assert [sd.name for sd in term.sds] == ["Intercept", "bs(month)"]
    # A wave's variance is the cubic B-spline's gain over the second difference's, squared.
    angle = 2 * np.pi * np.array([1, 2]) / 12
    variances = ((2 + np.cos(angle)) / (1 - np.cos(angle))) ** 2
    lag = np.subtract.outer(np.arange(12), np.arange(12))
    waves = term.training[:12, 1:]
    expected = np.cos(lag[..., None] * angle) @ variances / variances.sum()
    assert waves @ waves.T == pytest.approx(expected, abs=1e-6)


def test_a_slope_in_the_bar_takes_the_trends_place():
    term = design("(x + bs(x, df=4)|g)").random[0]
    assert term.names == ["Intercept", "x", "bs(x)[1]", "bs(x)[2]"]
    assert term.correlated == [range(2)]


def test_the_level_may_be_in_another_bar():
    together, apart = (design(bars).random[0] for bars in ("(bs(x)|g)", "(1|g) + (0 + bs(x)|g)"))
    assert np.array_equal(together.training, apart.training)
    assert design("(0 + bs(x)|g)").random[0].names == together.names[1:]


def test_a_plain_basis_keeps_an_sd_for_each_column():
    term = design("(bs(x, df=3, penalty=None)|g)").random[0]
    assert len(term.sds) == len(term.names) == 4
    assert term.correlated == [range(4)]


def test_stated_priors_are_for_the_printed_sds():
    stated = {"sd(Intercept|g)": 0.2, "sd(trend(bs(x))|g)": 0.5, "sd(bs(x)|g)": 1.5}
    priors = {name: LogNormal(sd, 1e-4) for name, sd in stated.items()}
    posterior = prior_draws(design("(bs(x)|g)", random="normal", priors=priors), 400, seed=0)
    found = {name: values.mean() for name, values in posterior.groups["random"].items()}
    assert found == pytest.approx(stated, rel=1e-3)
    bends = posterior["effects/0"][..., 2:] @ posterior.training.values[0][:, 2:].T
    assert np.sqrt(np.mean(bends**2)) == pytest.approx(1.5, rel=0.04)  # Four standard errors.


@pytest.mark.parametrize(
    ("right", "is_carried"),
    [
        ("bs(x) + (bs(x)|g)", True),
        ("bs(x, df=9, by=arm) + (bs(x)|g)", True),
        ("bs(x, knots=[2, 3, 5]) + (x + bs(x)|g)", True),
        ("bs(month, cyclic=12) + (bs(month, cyclic=12)|g)", True),
        ("bs(x, df=4) + (bs(x, df=7)|g)", False),
        ("bs(w) + (bs(x)|g)", False),
    ],
)
def test_the_processs_mean_curve_moves_to_the_populations(right, is_carried):
    model = design(right)
    arrays = assemble(model)
    raw = raw_prior(arrays, 3, np.random.default_rng(1))
    grouping = arrays.groupings[0]
    sampled = (arrays.cells @ raw["coefficients"].T)[arrays.cell].T
    own = np.einsum("sra,ra->sr", raw["value/g"][:, grouping.level], grouping.values)
    mean = np.einsum("sk,ska,ra->sr", raw["weight/g"], raw["atom/g"], grouping.values)
    posterior = prior_draws(model, 3, seed=1)
    for random, expected in {"fitted": sampled + own, "typical": sampled + mean}.items():
        reported = Predictor(posterior, posterior.training, random, 0).linear(posterior.training)
        assert np.sort(reported) == pytest.approx(np.sort(expected), abs=1e-6)
    assert posterior["mean/0"].any() != is_carried


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("(bs(x, by=arm)|g)", "takes no by="),
        ("(bs(x):w|g)", "interaction"),
        ("(bs(x, monotone='increasing')|g)", "monotone="),
        ("(gp(x)|g)", "inside a random-effect term"),
        ("(s(x, w)|g)", "a surface cannot"),
        ("(te(x, w)|g)", "inside a random-effect term"),
        ("(bs(x, df=13)|g)", "df"),
        ("(bs(x, df=8) + bs(w, df=8)|g)", "Lower df"),
        ("(bs(x) + s(x)|g)", "two curves in x"),
        ("(bs(x, df=3, penalty=3)|g)", "nothing to penalise"),
        ("bs(x, monotone='increasing') + (bs(x)|g)", "random='normal'"),
    ],
)
def test_refusals(right, message):
    with pytest.raises(cm.FormulaError, match=message):
        design(right)


def test_an_even_cyclic_df_is_lowered_with_a_warning():
    with pytest.warns(cm.DataWarning, match="df is 5"):
        assert len(design("(bs(month, df=6, cyclic=12)|g)").random[0].names) == 5


def test_mgcvs_factor_smooth_is_the_same_term():
    theirs, ours = (design(text).random[0] for text in ('s(x, g, bs="fs", k=5)', "(bs(x, df=5)|g)"))
    assert np.array_equal(theirs.training, ours.training)


def test_a_zero_part_takes_no_curve():
    with pytest.raises(cm.FormulaError, match="zero_inflation takes"):
        design("x", zero_inflation="~ (bs(x)|g)")


def test_frequencies_give_the_columns_of_the_expanded_rows():
    times = 1 + 3 * (DATA.x > 5).to_numpy()
    weighted = design("(bs(x)|g)", freq_weights=times).random[0].training
    expanded = design("(bs(x)|g)", DATA.loc[DATA.index.repeat(times)].reset_index(drop=True))
    assert weighted.repeat(times, axis=0) == pytest.approx(expanded.random[0].training, abs=1e-6)


def test_row_order_and_units_change_no_column():
    changed = DATA.assign(x=1000 + 7 * DATA.x)[::-1]
    one, other = (design("(bs(x)|g)", data).random[0].training for data in (DATA, changed))
    assert other[::-1] == pytest.approx(one, abs=1e-6)
