"""Start-up, and time and memory as the rows grow, on simulated data.

    python examples/benchmarks/scale.py [--quick] [--seeds N] [--full] [case ...]

Most times are ratios to a baseline in the same run. Each case has a process, and so a peak memory,
of its own. "million" runs four short chains at once, or with --full the whole default fit.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import cache, partial

import numpy as np
import timing

import countmix as cm

FIRST_FIT = """import countmix as cm
str(cm.fit("follicles ~ bs(time) + (1|mare) + ar1(visit|mare)", cm.datasets.load("ovary")).summary())"""
SHORT = {"warmup": 20, "draws": 10, "progress": False}
MOST_LEVEL_VALUES = 32_000_000  # The cap on the levels' kept effects.


def seconds(action, clock=time.process_time):
    start = clock()
    action()
    return clock() - start


@cache
def variate_seconds():
    return seconds(lambda: np.random.default_rng(0).standard_normal(10**7)) / 10**7


def peak_gib():
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset / 2**30
    import resource

    bytes_a_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_a_unit / 2**30


def kept_gib(effects):
    """A bound for the default draws: each has a value and a label, twice while chains are joined."""
    return 2 * 12 * min(4000 * effects, MOST_LEVEL_VALUES) / 2**30


def in_new_process(code, **environment):
    command = [sys.executable, "-c", code]
    return seconds(
        lambda: subprocess.run(command, env=os.environ | environment, check=True), time.perf_counter
    )


def start_up(arguments):
    if arguments.quick:
        return
    imports = min(in_new_process("import pandas, scipy.stats, numba") for _ in range(3))
    first = []
    later = []
    for _ in arguments.seeds:
        with tempfile.TemporaryDirectory() as folder:
            for ratios in first, later:
                ratios.append(in_new_process(FIRST_FIT, NUMBA_CACHE_DIR=folder) / imports)
    print(
        f"First fit {timing.span(first)} times the imports ({imports:.1f} s); later fits "
        f"{timing.span(later)} times."
    )


def latent_sweep_seconds(formula, rows, seed):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(rows), 20)
    x = rng.uniform(0, 10, rows)
    latent = 3 + np.sin(x) + rng.normal(size=rows // 20)[g] + rng.normal(size=rows)
    model = cm.CountMix.from_formula(
        formula, {"y": np.ceil(latent).clip(0), "x": x, "g": g, "t": t}, transform="identity"
    )
    short, long = (
        seconds(partial(model.fit, chains=1, warmup=60, draws=draws, seed=seed, progress=False))
        for draws in (20, 170)
    )
    return (long - short) / 150


def latent_sweeps(formula, sizes, arguments):
    latent_sweep_seconds(formula, 1000, 0)  # Compiles.
    for rows in [2000] if arguments.quick else sizes:
        sweeps = [latent_sweep_seconds(formula, rows, seed) for seed in arguments.seeds]
        costs = [sweep / rows / variate_seconds() for sweep in sweeps]
        print(f"{formula}, {rows:,} rows: {timing.span(costs)} normal variates a row and sweep")


def default_analysis(rows, seed, run):
    """CPU seconds for the fit, and for its summary and fitted values."""
    rng = np.random.default_rng(seed)
    g = np.arange(rows) // 20
    x = rng.normal(size=rows)
    mean = np.exp(1 + 0.3 * x + 0.2 * (g % 2) + rng.normal(0, 0.5, rows // 20)[g])
    data = {"y": rng.negative_binomial(4, 4 / (4 + mean)), "x": x, "treated": g % 2, "g": g}
    start = time.process_time()
    res = cm.fit("y ~ x + treated + (1|g)", data, seed=seed, **run)
    fit = time.process_time() - start
    return fit, seconds(lambda: (str(res.summary()), res.fittedvalues))


def million(arguments):
    """The default model, with 20 rows a subject."""
    # So many draws fill the levels' kept effects as the default's do, and so take as much memory.
    run = {"warmup": 500, "draws": 1000} if arguments.full else {"warmup": 20, "draws": 125}
    run = SHORT if arguments.quick else run | {"cores": 4, "progress": False}
    sweeps = 4 * (run["warmup"] + run["draws"])
    default_analysis(1000, 0, SHORT)  # Compiles.
    sizes = (200, 2000) if arguments.quick else (100_000, 1_000_000)
    fits = []
    for rows in sizes:
        fit, after = np.transpose([default_analysis(rows, seed, run) for seed in arguments.seeds])
        fits.append(fit / rows)
        costs = fit / sweeps / rows / variate_seconds()
        print(
            f"The default model, {rows:,} rows: {timing.span(list(costs))} normal variates a row "
            f"and sweep; {timing.span(list(fit))} s for {sweeps:,} sweeps, and "
            f"{timing.span(list(after))} s for the summary and fitted values"
        )
    print(f"A row of the larger takes {timing.span(list(fits[1] / fits[0]))} times as long.")


def curves_model(subjects, visits, seed, **options):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(visits * subjects), visits)
    waves = np.column_stack([np.ones(len(t)), np.sin(t / 3), np.cos(t / 3)])
    own = np.sum(rng.normal(0, 0.4, (subjects, 3))[g] * waves, axis=1)
    data = {"y": rng.poisson(np.exp(2 + own)), "g": g, "t": t}
    return cm.CountMix.from_formula("y ~ bs(t) + (bs(t)|g)", data, **options)


def curves(arguments):
    """The whole default fit of subjects' own curves, under two families."""
    subjects = 20 if arguments.quick else 300
    run = SHORT if arguments.quick else {"progress": False}
    for family in "rounded", "poisson":
        curves_model(20, 16, 0, family=family).fit(chains=1, **SHORT)  # Compiles.
        used = []
        sizes = []
        for seed in arguments.seeds:
            model = curves_model(subjects, 16, seed, family=family)
            start = time.process_time()
            res = model.fit(seed=seed, **run)
            used.append(time.process_time() - start)
            sizes.append(res.diagnostics.ess_bulk[res.draws.dtypes == "float64"].min())
        print(
            f"{model.formula}, {family}, {subjects} subjects of 16 rows: {timing.span(used)} CPU "
            f"seconds; least ESS {min(sizes):.0f}"
        )


def many_curves(arguments):
    """One short chain, and from it a bound on the memory of four chains at the defaults."""
    subjects = 50 if arguments.quick else 10_000
    curves_model(20, 20, 0).fit(chains=1, **SHORT)  # Compiles.
    model = curves_model(subjects, 20, 0)
    before = peak_gib()
    used = [seconds(partial(model.fit, chains=1, seed=seed, **SHORT)) for seed in arguments.seeds]
    chain = peak_gib() - before
    row_sweeps = 20 * subjects * (SHORT["warmup"] + SHORT["draws"])
    costs = [each / row_sweeps / variate_seconds() for each in used]
    kept = kept_gib(6 * subjects)
    print(
        f"{model.formula}, {subjects:,} subjects: {timing.span(costs)} normal variates a row and "
        f"sweep; {before:.2f} GiB, {chain:.2f} more for a chain, and {kept:.2f} for the draws: at "
        f"most {before + 4 * chain + kept:.2f} GiB"
    )


CASES = {
    "startup": start_up,
    "series": partial(latent_sweeps, "y ~ bs(x) + (1|g) + ar1(t|g)", (100_000, 1_000_000)),
    "gp": partial(latent_sweeps, "y ~ gp(x)", (5_000, 50_000)),
    "million": million,
    "curves": curves,
    "many-curves": many_curves,
}


def main():
    parser = timing.parser_for(__doc__, CASES, seeds=1)
    parser.add_argument("--full", action="store_true", help="the default run for 'million'")
    arguments = timing.parsed(parser, CASES)
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    if len(arguments.cases) > 1 and not arguments.quick:
        options = [f"--seeds={len(arguments.seeds)}", *(["--full"] if arguments.full else [])]
        for name in arguments.cases:
            subprocess.run([sys.executable, __file__, name, *options], check=True)
        return
    for name in arguments.cases:
        CASES[name](arguments)
    if arguments.cases != ["startup"]:
        print(f"Peak memory {peak_gib():.2f} GiB")


if __name__ == "__main__":
    main()
