"""What a fit's first summary, fitted values, loo() and plot cost, as percentages of the fit.

    python examples/benchmarks/afterwards.py [--quick] [--seeds N] [case ...]

The cases are those of race.py, under both links. Times are CPU seconds, without compilation.
"""

import time
import warnings
from collections import defaultdict

import matplotlib.pyplot as plt
import numpy as np
import timing
from race import CASES

import countmix as cm

TASKS = {
    "summary()": lambda res: str(res.summary()),
    "fittedvalues": lambda res: res.fittedvalues,
    "loo()": lambda res: res.loo(),
    "plot()": lambda res: res.plot(),
}


def measure(case, seed, **options):
    """The seconds of the fit, and of each task."""
    data = case.make_data(np.random.default_rng(seed))
    start = time.process_time()
    res = cm.fit(case.formula, data, seed=seed, cores=1, progress=False, **options)
    seconds = {"fit": time.process_time() - start}
    for name, task in TASKS.items():
        start = time.process_time()
        task(res)
        seconds[name] = time.process_time() - start
    plt.close("all")
    return seconds


def main():
    arguments = timing.parsed(timing.parser_for(__doc__, CASES, seeds=3), CASES)
    short = {"draws": 100, "warmup": 20, "chains": 1}
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    timing.print_header("Data", "Link", "Fit, s", *TASKS)
    for name in arguments.cases[:1] if arguments.quick else arguments.cases:
        case = CASES[name]
        if case.r_package and not timing.has_r_packages(case.r_package):
            timing.print_row(name, f"skipped: needs {case.r_package}", *[""] * (len(TASKS) + 1))
            continue
        for link in "log", "latent":
            measure(case, 0, link=link, **short)  # Compiles.
            figures = defaultdict(list)
            for seed in arguments.seeds:
                seconds = measure(case, seed, link=link, **(short if arguments.quick else {}))
                figures["fit"].append(seconds["fit"])
                for task in TASKS:
                    figures[task].append(100 * seconds[task] / seconds["fit"])
            timing.print_row(name, link, *map(timing.span, figures.values()))


if __name__ == "__main__":
    main()
