import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families

import countmix as cm
from countmix.formula.dialects import with_our_bars
from countmix.storage.rereading import is_same_model
from tests.conftest import short_fit

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "y": RNG.poisson(4, 120),
        "x": RNG.normal(size=120),
        "z": RNG.normal(size=120),
        "month": np.tile(np.arange(1, 13), 10),
        "g": np.repeat(list("abcdef"), 20),
        "f": np.tile(list("uvw"), 40),
        "id": np.repeat(np.arange(8), 15),
    }
)


def design(terms, **options):
    return cm.CountMix.from_formula(f"y ~ {terms}", DATA, **options)._design


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ('s(x, bs="cr", k=6)', "s(x, df=6)"),
        ('s(x, bs="tp", by=f) + s(z, bs="ps")', "s(x, by=f) + s(z)"),
        ('s(month, bs="cc", k=6)', "s(month, k=6, cyclic=11)"),
        ('s(month, bs="cc", k=6, cyclic=12):x', "s(month, k=6, cyclic=12):x"),
        ('te(month, x, bs=c("cc", "tp"), k=c(6, 4))', "te(month, x, k=[6, 4], cyclic=[11, None])"),
        ("s(x, m=2)", "s(x)"),
        ("s(x, m=c(2, 2), k=6)", "s(x, k=6)"),
        ("s(x, m=1, by=f)", "s(x, penalty=1, by=f)"),
        ('s(x, bs="ps", m=c(2, 1))', "s(x, penalty=1)"),
        ('s(x, bs="ps", m=3)', "s(x, degree=4, penalty=3)"),
        ("s(x, z, m=2)", "te(x, z)"),
        ("te(x, z, m=c(2, 2))", "te(x, z)"),
        ('te(x, z, bs="tp", m=c(2, 1))', "te(x, z, penalty=[2, 1])"),
        ('ti(x, z, bs="ps", m=list(c(2, 1), c(2, 2)))', "ti(x, z, penalty=[1, 2])"),
        ('s(x, g, bs="fs", m=1)', "(bs(x, penalty=1)|g)"),
        ("s(x, z)", "te(x, z)"),
        ("s(x, z, k=30)", "te(x, z, k=6)"),
        ('s(g, bs="re") + x + s(id, bs="re")', "x + (1|g) + (1|id)"),
        ('s(x, g, bs="re")', "(0 + x|g)"),
        ('s(g, x, bs="re")', "(0 + x|g)"),
        ('s(x, id, bs="re")', "(0 + x|id)"),
        ('s(factor(id), x + z, bs="re")', "(0 + I(x + z)|id)"),
        ('s(g, f, bs="re")', "(1|g:f)"),
        ("diag(1 + x|g) + us((x + z)|id)", "(x||g) + (x + z|id)"),
    ],
)
def test_a_spelling_is_the_model_that_it_says(theirs, ours):
    pasted = design(theirs, link="latent")
    assert is_same_model(pasted, design(ours, link="latent"))
    assert pasted.remarks
    assert not design(ours).remarks


@pytest.mark.parametrize("theirs", ['s(x, g, bs="fs", k=5)', 's(g, x, k=5, bs="fs")'])
def test_a_factor_smooth_is_a_curve_in_a_bar(theirs):
    text, _ = with_our_bars(f"y ~ {theirs} + z", lambda name: name == "g")
    assert text == "y ~ (bs(x, df=5)|g) + z"


def test_a_tensor_product_of_one_margin_is_a_spline():
    assert (design("ti(x, k=5)").bases[0] != design("bs(x, df=5)").bases[0]).nnz == 0


@pytest.mark.filterwarnings("ignore::countmix.ConvergenceWarning")
def test_the_summary_says_how_they_were_read(tmp_path):
    formula = 'y ~ s(month, bs="cc") + s(g, x, bs="re")'
    short_fit(formula, DATA, family="poisson", chains=1, draws=20).save(tmp_path / "fit")
    text = " ".join(str(cm.load(tmp_path / "fit").summary()).split())
    assert 's(g, x, bs="re") is fitted as (0 + x|g).' in text
    assert "1 and 12 are the same point" in text


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ('s(g, bs="mrf")', 'bs="mrf" is not supported'),
        ('s(x, bs="ad")', 'bs="ad" is not supported'),
        ("s(x, bs=z)", "names in quotes"),
        ('s(x, bs="cc", penalty=None)', "bs= cannot be combined with penalty=None"),
        ('te(x, g, bs=c("tp", "re"))', 'bs="re" can only be added on its own'),
        ('s(g, bs="re"):x', 'bs="re" can only be added on its own'),
        ('s(g, bs="re", by=x)', "takes no by="),
        ('te(x, z, bs=c("tp", "tp", "tp"))', "one for each predictor"),
        ('s(x, bs="fs")', "one predictor and one factor"),
        ("bs(x, m=1)", "penalty="),
        ("s(x, m=4)", "order 1 to 3"),
        ("s(x, m=c(2, 0))", "two different numbers"),
        ("s(x, m=1.5)", "whole numbers"),
        ("s(x, m=2, penalty=1)", "give m= or penalty="),
        ("s(x, m=2, penalty=None)", "give m= or penalty="),
        ('s(x, bs="cr", m=1)', "mgcv ignores m="),
        ("te(x, z, m=1)", "mgcv ignores m="),
        ('te(x, z, bs="ps", m=c(2, 1))', "not cubic"),
        ("te(x, z, m=c(2, 2, 2))", "one for each predictor"),
        ("s(x, z, m=3)", "only m=2"),
        ('s(g, bs="re", m=2)', "takes no m="),
        ("t2(x, z)", "Write te"),
        ("cs(0 + f|g)", r"structure cs\(\)"),
        ("toep(0 + f|g)", r"structure toep\(\)"),
        ("diag(x|g):z", "can only be added"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(cm.FormulaError, match=message):
        design(terms)


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("ziformula", "zero_inflation="),
        ("dispformula", "dispersion="),
        ("weights", "freq_weights="),
        ("REML", "sampled"),
        ("control", "warmup="),
        ("knots", "cyclic="),
    ],
)
def test_an_option_of_r_gets_ours(name, ours):
    for call in (cm.fit, cm.CountMix.from_formula):
        with pytest.raises(TypeError, match=f"no option {name}=.*{ours}"):
            call("y ~ x", DATA, **{name: None})


@pytest.mark.parametrize(
    ("family", "ours"), [("truncated_poisson", "lower=1"), ("nb()", "nbinom2"), ("ziP", "hurdle=")]
)
def test_a_family_of_r_gets_ours(family, ours):
    with pytest.raises(ValueError, match=ours):
        design("x", family=family)


@pytest.mark.parametrize(
    ("terms", "zero"), [("x | f", "f"), ("x + (1|g) | z + f", "z + f"), (". | 1", "1")]
)
def test_a_two_part_formula_points_to_the_zero_options(terms, zero):
    with pytest.raises(cm.FormulaError) as caught:
        design(terms)
    assert f"zero_inflation='~ {zero}' or hurdle='~ {zero}'" in str(caught.value)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", "binomial"),
        ("y", "binomial(link='probit')"),
        ("y", families.Binomial()),
        ("y", families.Binomial),
        ("cbind(y, 20 - y)", None),
        ("y | trials(month)", "binomial"),
    ],
)
def test_a_binomial_model_is_refused_as_one(response, family):
    with pytest.raises(ValueError, match="does not fit binomial models") as caught:
        cm.CountMix.from_formula(f"{response} ~ x", DATA, family=family)
    assert "upper" not in str(caught.value)


def test_successes_and_failures_as_an_array_are_refused_as_binomial():
    with pytest.raises(cm.DataError, match="does not fit binomial models"):
        cm.CountMix(np.column_stack([DATA.y, 20 - DATA.y]))
