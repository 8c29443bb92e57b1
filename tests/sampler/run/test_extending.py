import copy
import gc
import pickle
import warnings
import weakref
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context

import numpy as np
import pytest
from arviz_stats.base import array_stats

import countmix as cm
from countmix import limits
from countmix.sampler.random import effects
from countmix.sampler.run import chain, paused, record
from countmix.sampler.run.snapshot import Snapshot
from tests import conftest

FORMULA = "seizures ~ period + (1|subject)"
short_fit = partial(conftest.short_fit, robust=False)  # tests/posterior/robust extends the others.
BRIEF = {"warmup": 40, "draws": 30}


def assert_same(one, other):
    assert one._posterior.run == other._posterior.run
    assert list(one._posterior.arrays) == list(other._posterior.arrays)
    for name, values in one._posterior.arrays.items():
        np.testing.assert_array_equal(values, other._posterior[name], name, strict=True)


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        yield executor


MODELS = {
    "log": (FORMULA, "epilepsy", {}),
    "latent": (FORMULA, "epilepsy", {"link": "latent", "thin": 3}),
    "zero part": (FORMULA, "epilepsy", {"zero_inflation": "~ (1|subject)"}),
    "series": ("follicles ~ bs(time) + (1|mare) + ar1(visit|mare)", "ovary", {}),
    "latent series": (
        "follicles ~ bs(time) + (1|mare) + ar1(visit|mare)",
        "ovary",
        {"link": "latent"},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_an_extended_run_is_the_longer_run(name, pool):
    formula, data, options = MODELS[name]
    model = (formula, cm.datasets.load(data))
    whole = short_fit(*model, **options, warmup=40, draws=50)
    first = short_fit(*model, **options, **BRIEF)
    before = copy.deepcopy(first)
    assert_same(first.extend(draws=20), whole)
    assert_same(first.extend(draws=7, executor=pool).extend(draws=13, cores=1), whole)
    assert_same(first, before)
    assert_same(short_fit(*model, **options, **BRIEF, executor=pool).extend(draws=20), whole)


@pytest.mark.parametrize("more", [1, 20, 101])
def test_levels_are_thinned_as_in_the_longer_run(epilepsy, monkeypatch, more):
    monkeypatch.setattr(record, "_MOST_LEVEL_VALUES", 59 * 70)
    options = {"zero_inflation": "~ (1|subject)", "warmup": 40, "thin": 2}
    first = short_fit(FORMULA, epilepsy, **options, draws=31)
    whole = short_fit(FORMULA, epilepsy, **options, draws=31 + more)
    assert len(whole._posterior["kept"]) <= 36
    assert_same(first.extend(draws=more), whole)


def test_a_chain_that_started_again_goes_on_with_its_atoms(epilepsy, monkeypatch):
    monkeypatch.setattr(effects, "slots_for", lambda grouping: 4)
    longer = short_fit(FORMULA, epilepsy, **BRIEF).extend(draws=20)
    assert longer._posterior["weights/0"].shape[1] >= 16
    assert_same(longer, short_fit(FORMULA, epilepsy, warmup=40, draws=50))


def test_old_fits_give_up_their_chains_and_still_go_on(epilepsy, monkeypatch):
    monkeypatch.setattr(paused, "_MOST_QUICK_FITS", 1)
    monkeypatch.setattr(paused, "_QUICK_SECONDS", np.inf)
    monkeypatch.setattr(effects, "slots_for", lambda grouping: 4)
    options = {"zero_inflation": "~ 1", "warmup": 40}
    old = short_fit(FORMULA, epilepsy, **options, draws=30)
    state = weakref.ref(old._posterior.paused.chains[0])
    whole = short_fit(FORMULA, epilepsy, **options, draws=50)
    gc.collect()
    assert state() is None
    assert_same(old.extend(draws=20), whole)


def test_large_chains_are_held_only_for_a_run_to_an_ess(epilepsy, monkeypatch):
    monkeypatch.setattr(chain, "_ROWS_TO_MEASURE", 0)
    monkeypatch.setattr(chain, "_MOST_HELD_BYTES", 10_000)
    first = short_fit(FORMULA, epilepsy, **BRIEF)
    assert list(first._posterior.paused.chains) == [chain.Recipe(room=1, drawn=30)] * 2
    whole = short_fit(FORMULA, epilepsy, warmup=40, draws=50, ess=400)
    assert isinstance(whole._posterior.paused.chains[0], chain.Chain)
    assert_same(first.extend(draws=20), whole)


def test_atoms_that_run_out_late_restart_a_fit_but_not_an_extension(epilepsy, monkeypatch):
    slots = short_fit(FORMULA, epilepsy, **BRIEF)._posterior["weights/0"].shape[1]
    late = property(lambda self: self._drawn > 200 and self._room == 1)
    monkeypatch.setattr(chain.Chain, "needs_atoms", late)
    fit = short_fit(FORMULA, epilepsy, warmup=40, ess=400, draws=210)
    assert fit._posterior["weights/0"].shape == (420, 4 * slots)
    longer = short_fit(FORMULA, epilepsy, **BRIEF).extend(draws=180)
    assert longer._posterior["weights/0"].shape == (420, slots)


def test_copies_go_on_but_stored_fits_say_what_to_do(epilepsy, tmp_path):
    fit = short_fit(FORMULA, epilepsy, **BRIEF)
    longer = fit.extend(draws=20)
    assert_same(copy.deepcopy(fit).extend(draws=20), longer)
    longer.save(tmp_path / "longer")
    assert cm.load(tmp_path / "longer").draws.equals(longer.draws)
    fit.save(tmp_path / "fit")
    advice = r"model.fit\(draws=50, warmup=40, chains=2, thin=1, seed=1\)"
    for stored in cm.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit)):
        with pytest.raises(ValueError, match=advice):
            stored.extend(draws=20)
    assert_same(stored.model.fit(draws=50, warmup=40, chains=2, thin=1, seed=1), longer)


def test_bad_lengths_are_refused(epilepsy):
    fit = short_fit(FORMULA, epilepsy, **BRIEF)
    with pytest.raises(TypeError, match="draws=, ess="):
        fit.extend()
    for name, value in ("draws", 0), ("ess", -1), ("ess", "many"), ("cores", 0):
        with pytest.raises((TypeError, ValueError), match=name):
            fit.extend(**{"draws": 5, name: value})
    with pytest.raises(cm.DataError, match="GiB"):
        fit.extend(draws=10**9)


def least_ess(fit):
    draws = fit.draws.select_dtypes(float)
    return min(array_stats.ess(draws[name].unstack().to_numpy()) for name in draws)


def test_a_run_stops_soon_after_it_has_the_ess(epilepsy, pool):
    options = {"link": "latent", "ess": 400, "draws": None}
    with warnings.catch_warnings():
        warnings.simplefilter("error", cm.ConvergenceWarning)
        fit = short_fit(FORMULA, epilepsy, **options)
    draws = len(fit.draws) // 2
    assert draws > 200
    assert 400 <= least_ess(fit) < 800
    assert_same(fit, short_fit(FORMULA, epilepsy, link="latent", draws=draws))
    assert_same(fit, short_fit(FORMULA, epilepsy, **options, executor=pool))
    assert_same(fit, fit.extend(ess=400))
    assert least_ess(fit.extend(ess=900)) >= 900


def test_an_easy_model_stops_at_the_least_length(epilepsy):
    fit = short_fit("seizures ~ 1", epilepsy, link="latent", ess=20, draws=None)
    assert len(fit.draws) == 2 * 200


def test_the_cap_is_named(epilepsy, monkeypatch):
    with pytest.warns(cm.ConvergenceWarning, match="cap of 30 draws a chain, short of ess=400"):
        fit = short_fit(FORMULA, epilepsy, ess=400, **BRIEF)
    with pytest.warns(cm.ConvergenceWarning, match="cap of 40 draws"):
        fit.extend(ess=400, draws=10)
    with pytest.warns(cm.ConvergenceWarning, match=r"extend\(ess=400\)"):
        fit.extend(draws=1)
    monkeypatch.setattr(limits, "DRAW_BYTES", 100_000)
    with pytest.warns(cm.ConvergenceWarning, match=r"cap of \d\d\d? draws"):
        fit.extend(ess=400)


def test_each_of_many_fits_runs_to_the_ess(epilepsy):
    options = {"link": "latent", "ess": 300, "chains": 2, "warmup": 100, "seed": 1}
    found = cm.fit_many("seizures ~ period", epilepsy, by="treatment", **options)
    assert found.ess_bulk.min() >= 300
    capped = cm.fit_many("seizures ~ period", epilepsy, by="treatment", **options, draws=20)
    assert capped.warning.str.contains("cap of 20 draws").all()


@dataclass
class Data:
    values: np.ndarray


def test_a_snapshot_keeps_views_together_and_leaves_out_the_data():
    data = Data(np.arange(1000.0))
    own = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    state = {"own": own, "row": own[1, ::-1], "data": data, "part": data.values[5:]}
    snapshot = pickle.loads(pickle.dumps(Snapshot.of(state, data)))
    assert sum(memory.content.nbytes for memory in snapshot.memories) == own.nbytes
    elsewhere = copy.deepcopy(data)
    restored = snapshot.restore(elsewhere)
    restored["row"][0] = -1
    assert restored["own"][1].tolist() == [4, 5, 6, -1]
    assert snapshot.restore(data)["own"][1, 3] == own[1, 3] == 7
    assert restored["data"] is elsewhere
    assert np.shares_memory(restored["part"], elsewhere.values)
    assert restored["part"][0] == 5
