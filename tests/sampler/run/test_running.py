import _thread
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import countmix as cm
from countmix.design.assemble import assemble
from countmix.native.jit import calls
from countmix.sampler.adaptation.latent import LatentSampler
from countmix.sampler.coefficients.truncated_hmc import draw_within, prepare_trajectory
from countmix.sampler.random import effects
from countmix.sampler.run import record
from countmix.sampler.run.step import calls_of
from countmix.sampler.smooths.smoothness import draw_hyperparameters
from tests.conftest import short_fit

FORMULA = "seizures ~ period + (1|subject)"


def test_a_seed_gives_the_same_latent_draws_on_one_core_or_two(epilepsy):
    one, two = (short_fit(FORMULA, epilepsy, link="latent", cores=cores) for cores in (1, 2))
    assert one.draws.equals(two.draws)


def test_a_seed_gives_the_same_draws_wherever_chains_run(epilepsy):
    one = short_fit(FORMULA, epilepsy, cores=1).draws
    assert one.equals(short_fit(FORMULA, epilepsy, cores=2).draws)
    assert not one.equals(short_fit(FORMULA, epilepsy, seed=2).draws)
    assert not np.allclose(one.loc[0], one.loc[1])
    for executor in (ThreadPoolExecutor(2), ProcessPoolExecutor(1, get_context("spawn"))):
        with executor:
            assert one.equals(short_fit(FORMULA, epilepsy, executor=executor).draws)


def test_thinning_keeps_every_nth_sweep(epilepsy, link):
    thinned = short_fit(FORMULA, epilepsy, link=link, draws=50, thin=3)
    whole = short_fit(FORMULA, epilepsy, link=link)
    assert thinned.draws.to_numpy() == pytest.approx(whole.draws.to_numpy()[::3])


@pytest.fixture
def ctrl_c_is_heard():
    """A shell's background jobs ignore it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_every_chain(epilepsy, ctrl_c_is_heard):
    short_fit(FORMULA, epilepsy)
    before = set(threading.enumerate())
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        short_fit(FORMULA, epilepsy, warmup=10**9)
    for thread in set(threading.enumerate()) - before:
        thread.join(60)
        assert not thread.is_alive()


def test_the_bar_stays_out_of_logs(epilepsy, capsys):
    short_fit(FORMULA, epilepsy, progress=None)
    assert "Sampling" not in "".join(capsys.readouterr())
    short_fit(FORMULA, epilepsy, progress=True)
    assert "Sampling" in capsys.readouterr().err


def test_a_short_run_names_the_parameter_and_the_mend(epilepsy):
    with pytest.warns(cm.ConvergenceWarning, match=r"not converged for .*R-hat.*draws=\d+"):
        fit = short_fit(FORMULA, epilepsy, draws=20)
    assert "not converged" in " ".join(str(fit.summary()).split())


def test_too_few_atoms_are_noticed_and_added(epilepsy, monkeypatch, link):
    monkeypatch.setattr(effects, "slots_for", lambda grouping: 4)
    posterior = short_fit(FORMULA, epilepsy, link=link)._posterior
    assert posterior["weights/0"].shape[1] >= 16
    assert posterior["tail/0"].mean() < 1e-3


def test_draws_of_levels_are_thinned_to_bound_memory(epilepsy, monkeypatch):
    monkeypatch.setattr(record, "_MOST_LEVEL_VALUES", 59 * 150)
    fit = short_fit(FORMULA, epilepsy)
    assert len(fit._posterior["effects/0"]) == 150
    assert len(fit.draws) == 300
    assert np.corrcoef(fit.fittedvalues, epilepsy.seizures)[0, 1] > 0.8


@pytest.mark.slow
def test_a_script_without_a_guard_or_a_writable_cache(tmp_path):
    (tmp_path / "script.py").write_text(
        "import countmix as cm\n"
        "print(cm.fit('y ~ 1', {'y': [3, 4, 5, 4, 6] * 9}, transform='identity', "
        "seed=1).params.iloc[0])\n",
        encoding="utf-8",
    )
    root = os.path.dirname(os.path.dirname(cm.__file__))
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"],
        capture_output=True,
        encoding="locale",
        env=os.environ | {"PYTHONPATH": root, "NUMBA_CACHE_DIR": str(tmp_path / "script.py")},
    )
    assert float(done.stdout) == pytest.approx(3.9, abs=0.05), done.stderr
    assert done.stderr.count("compiling") == 1


def test_crossed_factors_with_thousands_of_levels():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.integers(3000, size=20_000), "b": rng.integers(2000, size=20_000)}
    )
    latent = (
        20
        + 2 * rng.normal(size=3000)[data.a]
        + rng.normal(size=2000)[data.b]
        + rng.normal(size=20_000)
    )
    fit = short_fit(
        "y ~ (1|a) + (1|b)", data.assign(y=np.ceil(latent)), transform="identity", chains=1
    )
    assert fit.draws[["sd(Intercept|a)", "sd(Intercept|b)"]].mean().tolist() == pytest.approx(
        [2, 1], rel=0.06
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "data"),
    [
        ("tumours ~ bs(week, by=dose) + (1|mouse)", cm.datasets.simulate_bioassay),
        (
            "uses ~ bs(pm25) + bs(temperature) + (1|student) + ar1(day|student)",
            cm.datasets.simulate_inhaler,
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::countmix.DataWarning")
def test_defaults_converge_on_the_papers_designs(formula, data, link):
    watched = cm.fit(formula, data(), link=link, seed=1)._watched
    assert watched.ess_bulk.min() > 400
    assert watched.r_hat.max() < 1.02


def test_abandoned_paths_and_singular_steps_are_counted(ovary):
    formula = "follicles ~ bs(time, monotone='decreasing')"
    arrays = assemble(cm.CountMix.from_formula(formula, ovary, link="latent")._design)
    sampler = LatentSampler(arrays, np.random.SeedSequence(1))
    predictor = sampler.predictor
    sweep = calls.Program(calls_of(sampler.steps()))
    sweep(5)
    assert sampler.tallies()["failures"] == sampler.tallies()["abandoned"] == 0
    predictor.order.up[:] = -1e-3  # With `down` near zero, no change is inside.
    predictor.order.matrix.value[:] = 0.0
    path = prepare_trajectory(predictor.system, predictor.order, predictor.order_travel)
    calls.run(draw_within, predictor.rng, predictor.system, predictor.order, path)
    assert sampler.tallies()["abandoned"] == pytest.approx(1 / 6)
    predictor.system.gram[:] = np.nan
    smooth = predictor.blocks[0].smooth
    calls.run(draw_hyperparameters, predictor.rng, smooth, predictor.system, predictor.order)
    assert sampler.tallies()["failures"] == 1
