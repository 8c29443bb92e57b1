"""The quick exp and log give nonsense outside their ranges, so plain Python watches every call."""

import itertools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from countmix.native.numerics import quick
from tests.families import test_rounded as rounded

RANGES = {"exp_and_expm1": (-700, 700), "log": (1e-307, 1e308)}
LOG_MEANS = [-np.inf, -499, -24, -0.7, 0, 3, 40, 299, np.inf, np.nan]
LOG_SPREADS = [-np.inf, -12, 0, 4, 19, np.inf, np.nan]


def watch_wild_rows(seed, rows):
    """Run it under `NUMBA_DISABLE_JIT=1`."""
    seen = {name: [] for name in RANGES}

    def watch(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_filename == quick.__file__ and code.co_name in seen:
            seen[code.co_name].append(frame.f_locals["x"])

    rng = np.random.default_rng(seed)
    grid = np.array(list(itertools.product(LOG_MEANS, LOG_SPREADS)))
    sys.setprofile(watch)
    for noise, power in itertools.product(["normal", "skewed"], [0, 0.5, 2]):
        log_mean, log_spread = rng.permutation(grid)[:rows].T
        counts = rng.choice([0, 1, 5, 1e4, 2.0**53], rows)
        shape = {"log_mean": rng.choice([-50, 0, 1]), "power": power}
        shape |= {"weight": rng.choice([0, 1e-9, 0.5, 1]), "shift": rng.choice([-1e9, -1, 20])}
        model = rounded.family(noise)
        evaluate = rounded.noise_bins if noise == "normal" else rounded.log_probabilities
        evaluate(model, counts, log_mean, log_spread, shape)
        if noise == "skewed":
            rounded.distribution(model, log_mean[:3], log_spread[:3], shape)
    sys.setprofile(None)
    for name, (least, most) in RANGES.items():
        assert least <= np.min(seen[name]) <= np.max(seen[name]) <= most, name


@pytest.mark.parametrize("rows", [6, pytest.param(70, marks=pytest.mark.slow)])
def test_wild_rows_keep_the_quick_functions_within_their_ranges(rows):
    script = f"from {__name__} import watch_wild_rows; watch_wild_rows(0, {rows})"
    done = subprocess.run(
        [sys.executable, "-c", script],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        encoding="locale",
    )
    assert done.returncode == 0, done.stderr
