"""The location's table, against polynomials and against solving each row by itself."""

import numpy as np
import pytest
from numpy.polynomial import polynomial

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics.bicubic import blank_places, interpolate
from countmix.rounding.location import lanes as at
from countmix.rounding.location.cells import BLOCK_WEIGHTS, fit_from_block
from countmix.rounding.location.grid import CORNERS, U_NODES
from countmix.rounding.location.shape import set_shape
from countmix.rounding.location.solver import solve
from countmix.rounding.location.table import blank_locations, locate

ROWS = 4096


@kernel
def solve_each(rows, offset, sensitivity, solved):
    for start in range(0, len(offset), at.LANES):
        for k in range(at.LANES):
            rows.lanes[at.LOG_MEAN + k] = rows.log_mean[start + k]
            rows.lanes[at.LOG_SPREAD + k] = rows.log_spread[start + k]
        solve(rows.lanes, at.LANES, rows.shape, False)
        for k in range(at.LANES):
            offset[start + k] = rows.lanes[at.OFFSET + k]
            sensitivity[start + k] = rows.lanes[at.SENSITIVITY + k]
            solved[start + k] = rows.lanes[at.SOLVED + k]


@kernel
def interpolate_block(nodes, weights, cells, places, out):
    for cell in range(4):
        fit_from_block(cells[cell], nodes, 0, weights[cell])
    interpolate(cells, places, out)


def random_problems(wide_ratio, shapes):
    """From a count sd of 0.05 to one of 20 times the mean."""
    rng = np.random.default_rng(7)
    rows = blank_locations(ROWS, wide_ratio)
    for _ in range(shapes):
        weight = rng.random() if wide_ratio else 0.0
        shift = rng.uniform(-5, 3) if wide_ratio == 1.5 else 0.0
        run(set_shape, rows.shape, rng.uniform(0, 1.5), weight, shift)
        rows.log_mean[:] = rng.uniform(-8, 8, ROWS)
        rows.log_spread[:] = rng.uniform(np.log(0.05) - np.logaddexp(0, rows.log_mean), 3)
        yield rows


@pytest.mark.parametrize("wide_ratio", [None, 1.5, 2.0])
@pytest.mark.parametrize("shapes", [30, pytest.param(1000, marks=pytest.mark.slow)])
def test_every_search_ends_and_the_table_agrees_with_it(wide_ratio, shapes):
    offset, sensitivity, solved = np.zeros((3, ROWS))
    for rows in random_problems(wide_ratio, shapes):
        run(solve_each, rows, offset, sensitivity, solved)
        run(locate, rows)
        assert solved.all()
        assert np.max(np.abs(rows.offset - offset) * sensitivity) < 1e-4  # In log E[y].


def test_a_search_ends_where_its_steps_would_swing_between_the_ends_of_the_bracket():
    rng = np.random.default_rng(6)
    rows = blank_locations(ROWS, 1.5)
    run(set_shape, rows.shape, 0.81112718, 0.81756623, -4.70109798)
    rows.log_mean[:] = rng.normal(3.7464, 0.01, ROWS)
    rows.log_spread[:] = rng.normal(2.3346, 0.01, ROWS)
    offset, sensitivity, solved = np.zeros((3, ROWS))
    run(solve_each, rows, offset, sensitivity, solved)
    assert solved.all()


def test_a_block_reproduces_a_bicubic():
    rng = np.random.default_rng(8)
    series = rng.normal(size=(4, 4))

    def derivative(u, v, in_u=0, in_v=0):
        by_u = polynomial.polyder(series, in_u, axis=0)
        return polynomial.polyval2d(u, v, polynomial.polyder(by_u, in_v, axis=1))

    nodes = np.zeros((3 * U_NODES, 7))
    orders = [(0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (0, 2)]
    for corner in CORNERS:
        v, u = divmod(2 * corner, U_NODES)
        nodes[2 * corner, :6] = [derivative(u, v, *order) for order in orders]
    u, v = rng.uniform(0, 2, (2, 64))
    places = blank_places(64, 1.0, 1.0)
    places.cell[:] = np.floor(u) + 2 * np.floor(v)
    places.u[:], places.v[:] = u % 1, v % 1
    out = np.zeros(64)
    run(interpolate_block, nodes, BLOCK_WEIGHTS, np.zeros((4, 16)), places, out)
    np.testing.assert_allclose(out, derivative(u, v), atol=1e-10)
