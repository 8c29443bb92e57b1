import gc
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numba.core.errors import TypingError

from countmix.native.jit.calls import run
from countmix.native.jit.compiler import kernel, unsigned

OUT_OF_BOUNDS = """
import numpy as np
from tests.native.jit.test_lowering import move, run
run(move, np.zeros((2, 3, 4)), np.array([0, 3, 0]), np.zeros(4))
"""


@kernel
def move(cube, at, out):
    out[0] = cube[at[0], at[1], at[2]]
    out[1] = cube[at[0]][at[1], unsigned(2)]
    out[-2] = cube[:, 1:, ::2][1, at[1] % 2, -1]
    cube[at[0], at[1], at[2]] = 100.75


@pytest.mark.parametrize(
    ("element", "at"),
    [(float, np.array([-1, 2, -3])), (np.int16, np.uint32([1, 2, 1])), (bool, np.int8([0, -2, 3]))],
)
def test_entries_are_read_and_written_as_in_numpy(element, at):
    cube = np.arange(24).reshape(2, 3, 4)
    cube = cube % 3 == 2 if element is bool else cube.astype(element)
    expected_cube = cube.copy()
    found, expected = np.zeros((2, 4))
    move(expected_cube, at, expected)
    run(move, cube, at, found)
    np.testing.assert_array_equal(found, expected)
    np.testing.assert_array_equal(cube, expected_cube)


def test_bounds_are_checked_on_request():
    done = subprocess.run(
        [sys.executable, "-c", OUT_OF_BOUNDS],
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1"},
        cwd=Path(__file__).parents[3],
        capture_output=True,
        encoding="locale",
    )
    assert "IndexError" in done.stderr
    assert "the compiled step move failed" in done.stderr


@pytest.mark.parametrize("enabled", [True, False])
def test_the_garbage_collector_is_left_as_it_was_even_after_a_failure(enabled):
    if not enabled:
        gc.disable()
    try:
        with pytest.raises(TypingError):
            run(move, 1, 2, 3)
        assert gc.isenabled() == enabled
    finally:
        gc.enable()
