import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from threadpoolctl import threadpool_info

import countmix as cm
from countmix.native import threads
from countmix.native.numerics.algebra import one_blas_thread
from tests.conftest import SHORT, short_fit

FORMULA = "seizures ~ period + (1|subject)"


def test_no_library_swaps_the_warning_filters_out_of_turn(epilepsy, monkeypatch):
    in_turn, enter = [], warnings.catch_warnings.__enter__

    def watched_enter(self):
        in_turn.append(threads._turn._is_owned())
        return enter(self)

    def analyse(_):
        fit = short_fit(FORMULA, epilepsy)
        fit.get_prediction(epilepsy).summary_frame()
        return fit.loo(), fit.diagnostics, fit.fittedvalues, fit.summary(), fit.kfold(2)

    analyse(0)  # A first import may add filters of its own.
    before = list(warnings.filters)
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched_enter)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(analyse, range(2)))
        assert set(in_turn) == {True}
        cm.fit_many("seizures ~ (1|subject)", epilepsy, by="treatment", executor=pool, **SHORT)
    assert warnings.filters == before


def test_blas_stays_on_one_thread_until_the_last_user_leaves():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    entered, leave = threading.Event(), threading.Event()

    def overlap():
        with one_blas_thread():
            entered.set()
            leave.wait(60)
            return counts()

    with ThreadPoolExecutor(1) as pool:
        before = counts()
        with one_blas_thread():
            later = pool.submit(overlap)
            entered.wait(60)
        leave.set()
        assert later.result() <= {1}
        assert counts() == before
        with one_blas_thread():  # The pool's thread is still alive, and has kept no hold.
            assert counts() <= {1}
        assert pool.submit(overlap).result() <= {1}
        assert counts() == before


FORK_AFTER_CTRL_C = """
import _thread, multiprocessing, os, threading
import numpy as np
from numba.core import event
from countmix.native.numerics.algebra import copy_scaled
from countmix.native.jit.calls import run
from countmix.sampler.run.parallel import run_tasks

def double(size):
    out = np.zeros(size)
    run(copy_scaled, out, 2.0, np.ones(size))
    return out.sum()

forking = threading.Event()
os.register_at_fork(before=forking.set)

class Interrupt(event.Listener):
    def on_start(self, _):
        if not forking.is_set():  # Holds the compiler's locks until the fork begins.
            _thread.interrupt_main()
            forking.wait()
    def on_end(self, _):
        pass

event.register("numba:run_pass", Interrupt())
try:
    run_tasks(double, [(3,)], "tasks", 1, False, None)
except KeyboardInterrupt:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply(double, [(2, 2)]))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a safe fork")
def test_a_pool_forked_after_ctrl_c_during_compilation_works(tmp_path):
    settings = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(cm.__file__).parents[1])}
    script = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    with subprocess.Popen(
        [sys.executable, "-c", script + FORK_AFTER_CTRL_C],
        env=os.environ | settings,
        stdout=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        try:
            assert float(process.communicate(timeout=120)[0]) == 8
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
