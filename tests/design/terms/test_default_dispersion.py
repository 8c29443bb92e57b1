"""The dispersion terms that the rounded family has by default under the log link."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import countmix as cm
from countmix.design.assemble import assemble
from countmix.design.encode import encode
from countmix.design.terms.default_dispersion import PRIOR_PER_SD
from countmix.design.terms.linear import Linear
from countmix.posterior.draws.prior import prior_draws
from countmix.priors import Normal, StudentT
from tests.by_hand import simulated_counts

DATA = simulated_counts()


def design(right, data=DATA, **options):
    return cm.CountMix.from_formula(f"y ~ {right}", data, link="log", **options)._design


def inside(names):
    return [name.removeprefix("dispersion(").removesuffix(")") for name in names]


@pytest.mark.parametrize(
    ("right", "options", "expected"),
    [
        ("1", {}, []),
        ("x + h + f", {}, ["x", "h[T.v]", "f[a]", "f[b]", "f[c]"]),
        ("0 + h", {}, ["h[v]"]),
        ("x*h", {"exposure": "t"}, ["log exposure", "x", "h[T.v]", "x:h[T.v]"]),
        ("x", {"exposure": "t", "dispersion": "h"}, ["h[T.v]", "log exposure", "x"]),
        ("x", {"exposure": "t", "dispersion": "log(t)"}, ["log(t)", "x"]),
        ("x + f", {"dispersion": "f"}, ["f[T.b]", "f[T.c]", "x"]),
        ("x + h", {"dispersion": "I(2 * x + 1)"}, ["I(2 * x + 1)", "h[T.v]"]),
        ("x + f", {"exposure": "t", "dispersion": "1"}, []),
    ],
)
def test_which_terms_there_are(right, options, expected):
    assert inside(design(right, **options).dispersion.names) == expected


def test_priors_are_per_sd_and_a_users_terms_keep_wide_ones():
    priors = design("x + f + rare", dispersion="t").priors
    sds = {"x": DATA.x.std(ddof=0), "f[a]": 0.5 * 2**0.5, "rare": 0.5}
    for name, sd in sds.items():
        assert priors[f"dispersion({name})"].scale == pytest.approx(PRIOR_PER_SD.scale / sd)
    assert priors["dispersion(t)"].sd == pytest.approx(1 / DATA.t.std(ddof=0))


def test_interactions_have_lighter_tails():
    priors = design("x * h").priors
    assert priors["dispersion(x:h[T.v])"].df > priors["dispersion(x)"].df


def test_the_sampler_gets_centred_columns_whatever_the_units_and_reference():
    def columns(data):
        built = design("x + I(x^2) + f + rare", data)
        terms = built.dispersion
        for density in terms.densities(built.priors).values():
            assert density == pytest.approx(PRIOR_PER_SD._density())
        return pd.DataFrame(
            terms.matrix(built.rows, built.exposure) @ terms.transform, columns=terms.names
        )

    base = columns(DATA)
    changed = DATA.assign(
        x=DATA.x * 50 + 7, rare=DATA.rare + 1, f=pd.Categorical(DATA.f, list("cab"))
    )
    assert np.allclose(columns(changed)[base.columns], base)
    assert np.allclose(base.mean(), 0)
    assert np.allclose(base["dispersion(x)"], stats.zscore(DATA.x))


def test_large_terms_and_interactions_are_left_out_whole():
    terms = design("many + x*h").dispersion
    assert terms.left_out == ["many"]
    assert inside(terms.names) == ["x", "h[T.v]", "x:h[T.v]"]
    nearly_full = DATA.assign(many=np.arange(len(DATA)) % 27)
    assert design("C(many) + x*h + x:t", nearly_full).dispersion.left_out == ["x:t"]
    assert design("many", dispersion="many").dispersion.left_out == []


def test_new_rows_get_the_fits_columns_from_one_coding(monkeypatch):
    built = design("x*h + f", exposure="t")
    expected = built.dispersion.matrix(built.rows, built.exposure)[[7, 2]]
    calls = []
    code = Linear._code_again
    monkeypatch.setattr(Linear, "_code_again", lambda *given: calls.append(1) or code(*given))
    assert np.allclose(encode(built, DATA.loc[[7, 2]]).dispersion, expected)
    assert len(calls) == 1


def test_a_normal_may_replace_a_default_prior():
    built = design("x", priors={"dispersion(x)": Normal(0.2, 0.1)})
    density = assemble(built).residual.densities["dispersion(x)"]
    sd = DATA.x.std(ddof=0)
    assert density == pytest.approx(Normal(0.2 * sd, 0.1 * sd)._density())


def test_a_student_t_is_the_prior_of_the_printed_coefficient():
    priors = {"dispersion(x)": StudentT(3, 0.2, 0.1)}
    model = cm.CountMix.from_formula("y ~ 1", DATA, link="latent", dispersion="x", priors=priors)
    draws = prior_draws(model._design, 2000, 1).scalars["dispersion(x)"]
    assert stats.kstest(draws, stats.t(3, 0.2, 0.1).cdf).pvalue > 0.01
