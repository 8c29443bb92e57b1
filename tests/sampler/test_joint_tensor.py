import pytest

from countmix.design.terms.smooths import spline, tensor
from tests.sampler.geweke import LARGEST_Z, Case
from tests.sampler.test_joint_distribution import assert_right, latent

SURFACE = "y ~ te(x, u, k=[4, 3], cyclic=[None, 6])"
QUICK = {"log": Case(SURFACE, {"family": "poisson"}), "latent": latent(f"{SURFACE} + (1|g)")}
TERMS = ["te(x, w, k=3, by=half)", "ti(x, w, k=4) + bs(x, df=4)", "te(x, w, u, k=3)"]


@pytest.mark.parametrize("name", QUICK)
def test_sweep_leaves_the_joint_distribution_alone(name):
    assert_right(QUICK[name], 12_000)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("terms", TERMS)
def test_other_surfaces(terms):
    assert_right(Case(f"y ~ {terms} + (1|g)", {"family": "poisson"}), 20_000)


@pytest.mark.slow
@pytest.mark.ci
@pytest.mark.parametrize("terms", TERMS)
def test_other_surfaces_with_rounding(terms, link, monkeypatch):
    """The noise's forced moves drag coefficients in random directions, which tight priors stop."""
    monkeypatch.setattr(spline, "LEVEL_SD", 0.3)
    monkeypatch.setattr(tensor, "LEVEL_SD", 0.3)
    monkeypatch.setattr(tensor, "_LEFT_OUT_SD", 0.3)
    assert_right(Case(f"y ~ {terms} + (1|g)", {"link": link}), 20_000)


class WithWrongDeterminant(Case):
    """The prior's draws use only the matrix, so this error reaches the sampler alone."""

    def arrays(self):
        arrays = super().arrays()
        arrays.blocks[0].roughness[0] *= 30
        return arrays


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.slow
@pytest.mark.ci
def test_a_planted_error_is_caught(name):
    case = WithWrongDeterminant(QUICK[name].formula, QUICK[name].options)
    assert case.z_scores(4_000).abs().max() > LARGEST_Z
