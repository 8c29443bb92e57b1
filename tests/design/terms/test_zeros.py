import numpy as np
import pandas as pd
import pytest

from countmix.design.terms.zeros import rows_at_floor
from tests.design.building import design_of

DATA = pd.DataFrame(
    {
        "ward": np.repeat(["east", "north", "west"], 8),
        "sex": np.tile(["f", "m"], 12),
        "y": np.resize([0, 2, 5, 0, 1, 3, 4, 1], 24),
    }
)
WEST = (DATA.ward == "west").to_numpy()
WEST_MEN = WEST & (DATA.sex == "m").to_numpy()


@pytest.mark.parametrize("lower", [1, 3])
@pytest.mark.parametrize(
    ("floor", "cells"), [(WEST, "ward is 'west'"), (WEST_MEN, "ward:sex is 'west:m'")]
)
def test_a_cell_of_least_counts_is_named_once(lower, floor, cells):
    (note,) = design_of("y ~ ward * sex", DATA.assign(y=lower + DATA.y * ~floor), lower=lower).notes
    assert note.startswith(f"Every count is {lower}, the least possible, where {cells}.")


def test_ones_are_ordinary_counts_unless_they_are_the_least():
    assert not design_of("y ~ ward", DATA.assign(y=np.where(WEST, 1, DATA.y))).notes
    assert not design_of("y ~ ward", DATA.assign(y=np.where(WEST, 2, DATA.y + 1)), lower=1).notes
    capped = DATA.assign(y=np.where(WEST, DATA.y > 0, DATA.y))
    assert not design_of("y ~ ward", capped, zero_inflation="~ ward").notes


def test_a_hurdle_tells_a_level_of_ones_from_a_level_of_zeros():
    y = np.select([WEST, DATA.ward == "north"], [0, DATA.y > 0], DATA.y)
    zeros, ones = design_of("y ~ ward", DATA.assign(y=y), hurdle="~ 1").notes
    assert "where ward is 'west', so the hurdle's count part has no data" in zeros
    assert "near zero" not in zeros
    assert ones.startswith("Every non-zero count is 1 where ward is 'north'")
    (note,) = design_of("y ~ 1", DATA.assign(y=y), hurdle="~ ward").notes
    assert "where ward is 'west'. The hurdle's chance of a zero there is near 1" in note


@pytest.mark.parametrize(
    ("floor", "keys"), [(WEST, [("ward",), ("ward", "sex")]), (WEST_MEN, [("ward", "sex")])]
)
def test_the_rows_at_the_floor(floor, keys):
    design = design_of("y ~ ward * sex", DATA.assign(y=1 + DATA.y * ~floor), lower=1)
    masks = rows_at_floor(design.fixed.linear, design.counts, design.rows, least=1)
    assert [tuple(factor.name for factor in factors) for factors in masks] == keys
    assert all(np.array_equal(mask, floor) for mask in masks.values())
