"""A saved fit is the model that was fitted, whatever the defaults have since become."""

import pickle

import numpy as np
import pytest

import countmix as cm
from countmix.design import options
from countmix.design.design import Design
from countmix.design.terms import default_dispersion
from countmix.priors import Normal, StudentT
from tests.by_hand import approximate_fit, simulated_counts
from tests.storage.test_saving import RELEASED

DATA = simulated_counts()


def test_later_defaults_leave_a_loaded_fit_alone(tmp_path, monkeypatch):
    stated = {"x": Normal(0, 1)}
    fit = approximate_fit("y ~ x + f", DATA, "rounded", priors=stated)
    fit.save(tmp_path / "fit")
    monkeypatch.setattr(options.Options, "_default_link", lambda self: "latent")
    monkeypatch.setattr(default_dispersion, "PRIOR_PER_SD", StudentT(7, 0, 0.5))
    monkeypatch.setattr(default_dispersion, "MOST_COLUMNS", 1)
    loaded = cm.load(tmp_path / "fit")
    for same in (loaded, pickle.loads(pickle.dumps(loaded))):
        assert dict(same.model.priors) == dict(fit.model.priors)
        assert same.model.priors._stated == stated
        assert np.array_equal(same.predict(DATA[:3], "variance"), fit.predict(DATA[:3], "variance"))


def test_the_family_is_saved(tmp_path):
    approximate_fit("y ~ x", DATA).save(tmp_path / "fit")
    assert cm.load(tmp_path / "fit")._design.options.family == "poisson"


@pytest.mark.parametrize("name", ["v1_slopes", "v2_skewed"])
def test_released_files_are_refitted_under_the_latent_link(name):
    source = cm.load(RELEASED / f"{name}.countmix")._design.source
    assert Design(source).options.link == "latent"
