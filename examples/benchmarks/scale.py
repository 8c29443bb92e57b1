"""Start-up, and time and memory as the rows grow. Times are ratios to a baseline in the same run.

python examples/benchmarks/scale.py [--quick]
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

import countmix as cm

FIRST_FIT = """import countmix as cm
str(cm.fit("follicles ~ bs(time) + (1|mare) + ar1(visit|mare)", cm.datasets.load("ovary")).summary())"""
MODELS = {"y ~ bs(x) + (1|g) + ar1(t|g)": (100_000, 1_000_000), "y ~ gp(x)": (5_000, 50_000)}


def seconds(action, clock=time.process_time):
    start = clock()
    action()
    return clock() - start


def in_new_process(code, **environment):
    command = [sys.executable, "-c", code]
    return seconds(
        lambda: subprocess.run(command, env=os.environ | environment, check=True), time.perf_counter
    )


def sweep_seconds(formula, rows):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(rows), 20)
    x = rng.uniform(0, 10, rows)
    latent = 3 + np.sin(x) + rng.normal(size=rows // 20)[g] + rng.normal(size=rows)
    model = cm.CountMix.from_formula(
        formula, {"y": np.ceil(latent).clip(0), "x": x, "g": g, "t": t}, transform="identity"
    )
    short, long = (
        seconds(lambda n=n: model.fit(chains=1, warmup=60, draws=n, seed=1, progress=False))
        for n in (20, 170)
    )
    return (long - short) / 150


def peak_gib():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def curves_model(subjects):
    rng, (g, t) = np.random.default_rng(0), np.divmod(np.arange(20 * subjects), 20)
    waves = np.column_stack([np.ones(len(t)), np.sin(t / 3), np.cos(t / 3)])
    own = np.sum(rng.normal(0, 0.4, (subjects, 3))[g] * waves, axis=1)
    data = {"y": rng.poisson(np.exp(2 + own)), "g": g, "t": t}
    return cm.CountMix.from_formula("y ~ bs(t) + (bs(t)|g)", data)


def subject_curves(subjects, variate):
    """One short chain, and from it a bound on the memory of four chains at once at the defaults."""
    run = {"chains": 1, "warmup": 20, "draws": 10, "seed": 1, "progress": False}
    curves_model(20).fit(**run)  # Compiles.
    model = curves_model(subjects)
    before = peak_gib()
    sweep = seconds(lambda: model.fit(**run)) / (run["warmup"] + run["draws"])
    chain = peak_gib() - before
    # The cap on the levels' kept effects. They exist twice while the chains are joined.
    kept = 2 * 8 * min(4000 * 6 * subjects, 20_000_000) / 2**30
    print(
        f"{model.formula}, {subjects:,} subjects: {sweep / (20 * subjects) / variate:.0f} normal "
        f"variates a row and sweep; {before:.2f} GiB, {chain:.2f} more for a chain, and "
        f"{kept:.2f} for the draws: at most {before + 4 * chain + kept:.2f} GiB"
    )


def main():
    quick = "--quick" in sys.argv
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    if not quick:
        imports = min(in_new_process("import pandas, scipy.stats, numba") for _ in range(3))
        with tempfile.TemporaryDirectory() as cache:
            first, later = (
                in_new_process(FIRST_FIT, NUMBA_CACHE_DIR=cache) / imports for _ in range(2)
            )
        print(
            f"First fit {first:.1f} times the imports ({imports:.1f} s); later fits "
            f"{later:.1f} times."
        )
    variate = seconds(lambda: np.random.default_rng(0).standard_normal(10**7)) / 10**7
    subject_curves(50 if quick else 10_000, variate)  # First, as it reads the peak memory.
    for formula, sizes in MODELS.items():
        sweep_seconds(formula, 1000)  # Compiles.
        for rows in [2000] if quick else sizes:
            print(
                f"{formula}, {rows:,} rows: {sweep_seconds(formula, rows) / rows / variate:.1f} "
                "normal variates a row and sweep"
            )
    print(f"Peak memory {peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
