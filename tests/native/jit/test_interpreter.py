import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import countmix as cm

ROOT = Path(__file__).parents[3]
PLAIN_PYTHON = """
import sys, numpy, pytest
from countmix.native.jit import entries
from tests.native.jit.test_interpreter import under_both_links
numpy.save(sys.argv[1], under_both_links())
assert not entries._entry_points
again = ["jit/test_calls.py", "jit/test_packs.py", "jit/test_vectors.py", "numerics/test_bicubic.py"]
sys.exit(pytest.main(["-q", "-p", "no:cacheprovider", *(f"tests/native/{name}" for name in again)]))
"""


def few_sweeps(link):
    """Draws and predictions of a model with every kind of term, as one vector."""
    rng, row = np.random.default_rng(0), np.arange(36)
    data = pd.DataFrame({"x": rng.normal(size=36), "u": row * 5 % 7, "g": row // 6, "t": row % 6})
    data["y"] = rng.poisson(np.exp(1 + 0.4 * data.x + 0.5 * rng.normal(size=6)[data.g]))
    formula = "y ~ bs(x, df=5) + gp(u) + (1|g) + ar1(t|g)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.ConvergenceWarning)
        fit = cm.fit(formula, data, link=link, chains=1, warmup=5, draws=5, seed=1, progress=False)
        return np.append(fit.draws.to_numpy(float), fit.predict(data[:3]))


def under_both_links():
    return np.append(few_sweeps("log"), few_sweeps("latent"))


def test_plain_python_gives_the_draws_of_compiled_code(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PLAIN_PYTHON, tmp_path / "plain.npy"],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(ROOT)},
        cwd=ROOT,
        capture_output=True,
        encoding="locale",
    )
    assert done.returncode == 0, done.stdout + done.stderr
    np.testing.assert_allclose(
        np.load(tmp_path / "plain.npy"), under_both_links(), rtol=1e-6, atol=1e-8
    )
