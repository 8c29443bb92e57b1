import numpy as np
from numpy.polynomial.polynomial import polyder, polyval2d

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel
from countmix.native.numerics import bicubic
from countmix.native.numerics.bicubic import fit_cell

U_STEP, V_STEP = 0.25, 0.4
U_NODES, V_NODES = 4, 3
COEFFICIENTS = np.random.default_rng(0).normal(size=(4, 4))


def polynomial(u, v, by_u=0, by_v=0):
    return polyval2d(u, v, polyder(polyder(COEFFICIENTS, by_u, axis=0), by_v, axis=1))


@kernel
def fit_cells(cells, nodes):
    for cell in range(len(cells)):
        fit_cell(cells[cell], nodes, cell, cell + U_NODES)


def tabulated():
    v, u = np.divmod(np.arange(U_NODES * V_NODES), U_NODES)
    orders = {
        bicubic.VALUE: (0, 0),
        bicubic.BY_U: (1, 0),
        bicubic.BY_V: (0, 1),
        bicubic.BY_UV: (1, 1),
    }
    nodes = np.zeros((len(u), 4))
    for column, (by_u, by_v) in orders.items():
        per_step = U_STEP**by_u * V_STEP**by_v
        nodes[:, column] = per_step * polynomial(u * U_STEP, v * V_STEP, by_u, by_v)
    cells = np.zeros((U_NODES * (V_NODES - 1) - 1, 16))
    run(fit_cells, cells, nodes)
    return cells


def scattered(size):
    rng = np.random.default_rng(1)
    u = np.append(0.0, rng.uniform(0, U_NODES - 1, size - 1))
    v = np.append(1.0, rng.uniform(0, V_NODES - 1, size - 1))
    places = bicubic.blank_places(size, U_STEP, V_STEP)
    places.cell[:] = np.floor(v) * U_NODES + np.floor(u)
    places.u[:] = u % 1
    places.v[:] = v % 1
    return places, u * U_STEP, v * V_STEP


def test_values_are_exact_on_a_bicubic_polynomial():
    places, u, v = scattered(50)
    value = np.zeros(37)
    run(bicubic.interpolate, tabulated(), places, value)
    np.testing.assert_allclose(value, polynomial(u, v)[:37], rtol=0, atol=1e-13)


def test_slopes_are_exact_and_per_unit():
    places, u, v = scattered(37)
    found = np.zeros((3, 37))
    run(bicubic.interpolate_with_slopes, tabulated(), places, *found)
    expected = polynomial(u, v), polynomial(u, v, by_u=1), polynomial(u, v, by_v=1)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
