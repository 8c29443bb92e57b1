"""`link=` and `family=`: how they are read, and what is refused with them."""

import pytest
from statsmodels.genmod import families

import countmix as cm
from countmix.design.options import Options
from countmix.priors import StudentT

DATA = {"y": [0, 3, 1, 4, 2, 7], "x": [1.0, 2.5, 0.3, 4.0, 2.0, 3.1], "row": list("abcdef")}


@pytest.mark.parametrize(
    ("options", "link"),
    [
        ({"transform": "sqrt"}, "latent"),
        ({"noise": False}, "latent"),
        ({"link": "latent"}, "latent"),
        ({"link": "log", "transform": "sqrt"}, "log"),
        ({"family": "poisson"}, "log"),
        ({"family": "nbinom1", "dispersion": "x"}, "log"),
    ],
)
def test_the_link_follows_from_the_options(options, link):
    assert Options(**options).link == link


def test_other_names_for_a_family():
    assert Options(family="negative_binomial").family == "nbinom2"
    assert Options(family=families.Poisson()).family == "poisson"
    with pytest.warns(cm.DataWarning, match="alpha=0.5 is not held fixed"):
        assert Options(family=families.NegativeBinomial(alpha=0.5)).family == "nbinom2"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "binomial"}, "not 'binomial'"),
        ({"family": families.Gaussian()}, "Gaussian is not a family"),
        ({"family": families.Poisson}, r"write Poisson\(\)"),
        ({"family": families.Poisson(families.links.Sqrt())}, "not Sqrt"),
        ({"link": "identity"}, "not 'identity'"),
        ({"family": "poisson", "transform": "log"}, "transform='log' belongs"),
        ({"family": "nbinom2", "noise": "normal"}, "noise='normal' belongs"),
        ({"family": "nbinom1", "noise": False}, "noise=False belongs"),
        ({"family": "poisson", "link": "latent"}, "link='latent' belongs"),
        ({"family": "poisson", "dispersion": "x"}, "no dispersion"),
        ({"link": "log", "noise": False}, "noise=False needs"),
        ({"priors": {"x": StudentT(3, 0, 1)}}, "x takes a Normal prior"),
    ],
)
def test_what_would_be_ignored_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cm.fit("y ~ x", DATA, **options)


def test_a_dropped_effect_for_each_row_points_to_poisson():
    with pytest.warns(cm.DataWarning, match='family="poisson"'):
        cm.CountMix.from_formula("y ~ x + (1|row)", DATA)


@pytest.mark.parametrize(
    ("options", "last_priors"),
    [
        ({"family": "poisson"}, ["Intercept", "x"]),
        ({"family": "nbinom1"}, ["x", "nbinom(phi)"]),
        ({"family": "nbinom2", "dispersion": "x"}, ["nbinom(theta)", "dispersion(x)"]),
        ({"link": "log", "transform": "sqrt"}, ["dispersion(x)", "dispersion(log mean)"]),
        ({"link": "log", "noise": "normal"}, ["dispersion(log mean)", "transform(power)"]),
    ],
)
def test_the_options_reach_the_model(options, last_priors):
    assert list(cm.CountMix.from_formula("y ~ x", DATA, **options).priors)[-2:] == last_priors
