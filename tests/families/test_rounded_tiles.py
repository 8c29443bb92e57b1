"""The rounded kernels take at most 1,024 rows at a time, and pad them to whole SIMD vectors."""

import numpy as np
import pytest

from countmix.families.evaluation import blank_log_probabilities, blank_noise_bins
from tests.families.test_rounded import SHAPE, family, inputs_for, ordinary_rows


def evaluated(method, counts, log_mean, log_spread):
    """Every output, by (field, row)."""
    is_serial = method == "noise_bins"
    model = family("normal" if is_serial else "skewed", upper=80.0, serial=is_serial)
    inputs = inputs_for(model, counts, log_mean, log_spread, SHAPE)
    out = (blank_noise_bins if is_serial else blank_log_probabilities)(len(counts))
    getattr(model, method)(inputs, out)()
    return np.vstack([*out, inputs.mean_column])


@pytest.mark.parametrize("method", ["log_probabilities", "noise_bins"])
@pytest.mark.parametrize("size", [1024, 1025, 2051])
def test_rows_get_in_several_tiles_what_they_get_in_one(method, size):
    counts, log_mean, log_spread = ordinary_rows(size)
    # Each rare route, in every tile: a vanishing mean, a far tail, the cap, and beyond the table.
    counts[0::50], log_mean[0::50] = 0, -30
    counts[1::50], log_mean[1::50] = 60, -8
    counts[2::50] = 80
    log_spread[3::50] = -16
    rows = np.array([np.minimum(counts, 80), log_mean, log_spread])
    apart = [evaluated(method, *part) for part in np.array_split(rows, 7, axis=1)]
    np.testing.assert_allclose(evaluated(method, *rows), np.hstack(apart), rtol=1e-10, atol=1e-11)
