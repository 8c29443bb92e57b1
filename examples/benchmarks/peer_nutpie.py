"""The bioassay model under PyMC and nutpie, for speed.py. The arguments are a CSV file and a seed.

Prints CPU seconds, warm-up included and compilation left out, and the smallest bulk ESS.
"""

import sys
import time

import arviz
import numpy as np
import nutpie
import pandas as pd
import pymc
from pymc.distributions import dist_math
from scipy.interpolate import BSpline

SIZE = 12

data = pd.read_csv(sys.argv[1])
seed = int(sys.argv[2])
dose, mouse = (pd.factorize(data[name])[0] for name in ("dose", "mouse"))
counts, week = data.tumours.to_numpy(float), data.week.to_numpy() - 1
basis = BSpline(np.arange(-3, SIZE + 1) / (SIZE - 3), np.eye(SIZE), 3)(np.linspace(0, 1, 26))
# The penalty's eigenvectors split each curve into a free line and independent bends.
sizes, shapes = np.linalg.eigh(np.diff(np.eye(SIZE), 2) @ np.diff(np.eye(SIZE), 2).T)
with pymc.Model() as model:
    sds = pymc.HalfNormal("sds", 5, shape=3)
    line = pymc.Normal("line", 0, 40, shape=(2, 6))
    bends = pymc.Normal("bends", 0, sds[0], shape=(SIZE - 2, 6))
    curves = (basis @ shapes[:, :2]) @ line + (basis @ shapes[:, 2:] / np.sqrt(sizes[2:])) @ bends
    pymc.Deterministic("levels", curves.mean(axis=0))
    centre = curves[week, dose] + sds[1] * pymc.Normal("mice", shape=len(set(mouse)))[mouse]
    some = counts > 0
    positive = dist_math.log_diff_normal_cdf(centre[some], sds[2], counts[some], counts[some] - 1)
    pymc.Potential(
        "counts", positive.sum() + dist_math.normal_lcdf(centre[~some], sds[2], 0.0).sum()
    )
compiled = nutpie.compile_pymc_model(model)
start = time.process_time()
trace = nutpie.sample(
    compiled, draws=1000, tune=500, chains=2, cores=1, seed=seed, progress_bar=False
)
used = time.process_time() - start
sizes = arviz.ess(trace, var_names=["sds", "levels"])
print(used, min(sizes["sds"].values.min(), sizes["levels"].values.min()))
