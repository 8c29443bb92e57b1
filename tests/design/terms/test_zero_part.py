import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.design.design import Design
from tests.design.building import design_of

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(2, 90),
        "x": RNG.normal(size=90),
        "z": RNG.normal(size=90),
        "t": RNG.uniform(1, 3, 90),
        "f": np.tile(list("uvw"), 30),
        "g": np.repeat(list("abcdef"), 15),
    }
)


@pytest.mark.parametrize(
    ("option", "terms", "dotted", "written"),
    [
        ("zero_inflation", "x * f + (1|g) + offset(log(t))", "~ .", "~ x + f + x:f + (1|g)"),
        ("hurdle", "0 + f + ns(x, 2)", ".", "~ 0 + f + ns(x, 2)"),
        ("hurdle", "1", "~ .", "~ 1"),
        ("hurdle", ". - g - t", "~ . - x + log(t)", "~ z + f + log(t)"),
        ("hurdle", 's(f, g, bs="re")', "~ .", "~ (1|f:g)"),
    ],
)
def test_a_dot_is_the_count_parts_terms(option, terms, dotted, written):
    design = design_of(f"y ~ {terms}", DATA, **{option: dotted})
    expected = design_of(f"y ~ {terms}", DATA, **{option: written}).zero
    assert design.remarks[-1] == f"{option}={dotted!r} is fitted as {written}."
    for zero in (design.zero, Design(design.source).zero):  # The second is as loading builds it.
        assert zero.fixed.names == expected.fixed.names
        assert zero.sd_names == expected.sd_names
        assert (zero.fixed.training != expected.fixed.training).nnz == 0


@pytest.mark.parametrize(
    ("terms", "dotted", "words"),
    [
        ("f + s(x)", "~ .", r"cannot take s\(x\).*the others are '~ f'"),
        ("x + (x|g)", "~ .", r"slopes or curves of g.*'~ x \+ \(1\|g\)'"),
        ("x", "~ . - z", "takes away z"),
        ("x", "~ . + s(z)", "takes named fixed effects"),
    ],
)
def test_a_dot_drops_no_term_silently(terms, dotted, words):
    with pytest.raises(cm.FormulaError, match=words):
        design_of(f"y ~ {terms}", DATA, zero_inflation=dotted)
