import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from scipy.interpolate import BSpline

import countmix as cm
from countmix.design.assemble import assemble
from countmix.design.encode import encode
from countmix.sampler.smooths.blocks import precision_builder
from tests.conftest import short_fit

ROWS = 400


def truth(rows):
    return 2 + np.cos(2 * np.pi * rows.week / 52) * (rows.x - 40) / 20


def simulated():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"week": rng.integers(0, 52, ROWS), "x": rng.uniform(20, 60, ROWS)})
    data["z"] = data.x / 40 + rng.gamma(2, size=ROWS)
    data["f"] = rng.choice(["a", "b"], ROWS)
    return data.assign(y=rng.poisson(np.exp(truth(data))))


DATA = simulated()
SEASON = "te(week, x, k=[6, 5], cyclic=[52, None])"


def design(terms):
    return cm.CountMix.from_formula(f"y ~ {terms}", DATA, family="poisson")._design


def open_basis(x, fitted, size):
    step = np.ptp(fitted) / (size - 3)
    return BSpline(fitted.min() + step * np.arange(-3, size + 1), np.eye(size), 3)(x)


def cyclic_basis(x, size):
    wrapped = np.eye(size)[np.arange(size + 3) % size]
    return BSpline(52 / size * np.arange(-3, size + 4), wrapped, 3, extrapolate="periodic")(x)


def precision(block, sds):
    built, build = precision_builder(block)
    built.hyper[:] = np.log(sds)
    build()
    return np.tril(built.matrix) + np.tril(built.matrix, -1).T, built.half_log_determinant[0]


def test_rows_are_sparse_kronecker_products_of_b_splines():
    basis = design(SEASON).bases[0]
    pairs = zip(cyclic_basis(DATA.week, 6), open_basis(DATA.x, DATA.x, 5), strict=True)
    assert basis.toarray() == pytest.approx(np.array([np.kron(*pair) for pair in pairs]), abs=1e-12)
    assert np.diff(basis.indptr).max() == 16


def test_each_penalty_is_the_differences_on_one_axis_averaged_over_the_other():
    def averaging(on_grid, on_data):
        mean = on_data.mean(axis=0)
        return np.outer(mean, mean) + (on_grid - mean).T @ (on_grid - mean) / len(on_grid)

    grid = (np.arange(20_000) + 0.5) / 20_000
    over_week = averaging(cyclic_basis(52 * grid, 6), cyclic_basis(DATA.week, 6))
    places = DATA.x.min() + np.ptp(DATA.x) * grid
    over_x = averaging(open_basis(places, DATA.x, 5), open_basis(DATA.x, DATA.x, 5))
    around = np.roll(np.eye(6), 1, axis=1) - 2 * np.eye(6) + np.roll(np.eye(6), -1, axis=1)
    along = np.diff(np.eye(5), 2, axis=0)
    direct = [np.kron(around.T @ around, over_x), np.kron(over_week, along.T @ along)]
    for found, expected in zip(assemble(design(SEASON)).blocks[0].penalties, direct, strict=True):
        assert found / np.trace(found) == pytest.approx(expected / np.trace(expected), abs=1e-8)


@pytest.mark.parametrize("terms", [SEASON, "ti(x, z)", "te(x, z) + bs(x)", "te(x, z, week, k=4)"])
def test_the_log_determinant_is_that_of_the_matrix(terms):
    block = assemble(design(terms)).blocks[0]
    gaps = []
    for sds in ([1, 1, 1], [0.02, 3, 0.5], [0.7, 0.1, 2]):
        matrix, half = precision(block, sds[: block.sds])
        gaps.append(half - np.linalg.slogdet(matrix)[1] / 2)
    assert np.ptp(gaps) < 1e-4
    assert np.linalg.matrix_rank(block.base) + block.rank == block.size


def test_an_axis_sd_is_that_of_the_bends_along_it():
    covariance = np.linalg.inv(precision(assemble(design(SEASON)).blocks[0], [0.7, 0.1])[0])
    weeks = cyclic_basis(np.arange(0, 52, 0.01), 6) - cyclic_basis(DATA.week, 6).mean(axis=0)
    average = np.kron(weeks, open_basis(DATA.x, DATA.x, 5).mean(axis=0))
    assert np.mean(np.sum(average @ covariance * average, axis=1)) == pytest.approx(0.49, rel=1e-3)


@pytest.mark.parametrize(
    ("terms", "kept"),
    [
        ("te(x, z, k=5)", [True, True]),
        ("ti(x, z, k=5)", [False, False]),
        ("te(x, z, k=5) + bs(x)", [False, True]),
        ("te(x, z, k=5) + bs(x, by=f)", [True, True]),
    ],
)
def test_which_main_effects_a_surface_has(terms, kept):
    covariance = np.linalg.inv(precision(assemble(design(terms)).blocks[0], [1, 1])[0])
    in_x, in_z = open_basis(DATA.x, DATA.x, 5), open_basis(DATA.z, DATA.z, 5)
    mean_x, mean_z = in_x.mean(axis=0), in_z.mean(axis=0)
    effects = [np.kron(in_x - mean_x, mean_z), np.kron(mean_x, in_z - mean_z)]
    sds = [np.sqrt(np.mean(np.sum(rows @ covariance * rows, axis=1))) for rows in effects]
    assert all(sd > 0.5 if has else sd < 1e-3 for sd, has in zip(sds, kept, strict=True))


def test_fixed_effects_that_repeat_a_trend_are_dropped():
    with pytest.warns(cm.DataWarning, match="aliased.*'x', 'z', 'x:z'"):
        assert design("x * z + te(x, z)").fixed.names == ["Intercept"]
    with pytest.warns(cm.DataWarning, match="aliased.: 'x:z'"):
        assert design("x * z + ti(x, z)").fixed.names == ["Intercept", "x", "z"]
    assert design("gp(x) + ti(x, z)").fixed.names == ["Intercept", "x"]


def test_beyond_the_range_it_wraps_or_runs_straight():
    new = pd.DataFrame({"week": [3, 55, -49], "x": [70.0, 80.0, 90.0]})
    coded = encode(design(SEASON), new)
    assert np.diff(coded.matrix.toarray(), 2, axis=0) == pytest.approx(0, abs=1e-9)
    assert [note[:12] for note in coded.rows.notes] == ["x is outside"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("te(x, z, monotone='increasing')", "does not take monotone="),
        ("te(x, z, df=5)", "k= sets the size"),
        ("te(x, z, week, log(x))", "at most 3 predictors"),
        ("te(x, x)", "same predictor twice"),
        ("te(x, z, cyclic=52)", "a period or None for each axis"),
        ("te(x, z, cyclic=[0, None])", "length of the period"),
        ("te(x, z, k=[4, 4, 4])", "each of the 2 axes"),
        ("te(x, z, k=2)", "k must be a whole number"),
        ("te(x, z, k=100)", "10,000 basis functions"),
        ("(te(x, z)|f)", "inside a random-effect term"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(cm.FormulaError, match=message):
        design(terms)


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_a_surface_is_recovered_drawn_and_saved(link, tmp_path):
    fit = short_fit(f"y ~ {SEASON}", DATA, link=link, chains=1)
    # About 20 effective parameters over 3,000 events leave an error near 0.09.
    assert np.sqrt(np.mean((np.log(fit.fittedvalues) - truth(DATA)) ** 2)) < 0.15
    assert {"sd(week|te(week, x))", "sd(x|te(week, x))"} <= set(fit.draws)
    grid = fit.effects(["week", "x"], at={"week": [0, 26], "x": [25, 55]})
    assert np.log(grid.estimate.to_numpy()) == pytest.approx(truth(grid).to_numpy(), abs=0.3)
    [lines] = [own for own in fit.plot().axes[0].collections if isinstance(own, ContourSet)]
    assert len(lines.levels) > 3
    fit.save(tmp_path / "fit")
    assert cm.load(tmp_path / "fit").predict(DATA).equals(fit.predict(DATA))
