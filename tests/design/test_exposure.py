import numpy as np
import pandas as pd
import pytest

from countmix.design.encode import encode
from tests.design.building import design_of

RNG = np.random.default_rng(0)
TIMES = RNG.uniform(1, 9, 60)
DATA = pd.DataFrame(
    {"y": RNG.poisson(2, 60), "x": RNG.normal(size=60), "t": TIMES, "log_t": np.log(TIMES)}
)


def at(time):
    return pd.DataFrame({"x": [0.0], "t": time, "log_t": np.log(time)})


@pytest.mark.parametrize(
    ("terms", "options", "term"),
    [
        ("x", {"exposure": "t", "zero_inflation": "~ log(t)"}, "log(t)"),
        ("x", {"exposure": "t", "hurdle": "~ log_t"}, "log_t"),
        ("x", {"exposure": TIMES, "hurdle": "~ t"}, "t"),
        ("x", {"offset": "log_t", "family": "nbinom2", "dispersion": "~ sqrt(t)"}, "sqrt(t)"),
        ("s(t)", {"exposure": "t"}, "t"),
    ],
)
@pytest.mark.parametrize("given", [{"exposure": 8.0}, {"offset": np.log(8.0)}])
def test_terms_that_keep_the_old_exposure_are_named(terms, options, term, given):
    design = design_of(f"y ~ {terms}", DATA, **options)
    coded = encode(design, at(2.0), **given)
    assert coded.exposure == pytest.approx([8])
    (note,) = coded.rows.notes
    assert f"in {term!r}" in note
    assert not encode(design, at(8.0), **given).rows.notes
    assert not encode(design).rows.notes


def test_an_exposure_that_no_term_reads_is_replaced_quietly():
    design = design_of("y ~ x", DATA, exposure="t", zero_inflation="~ x")
    assert not encode(design, at(2.0), exposure=8.0).rows.notes
