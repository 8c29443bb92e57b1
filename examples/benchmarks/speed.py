"""Smallest ESS per CPU second, warm-up included, beside whichever peers are installed.

    python examples/benchmarks/speed.py [--quick] [--peer-python PYTHON] [race ...]

JAGS and rstanarm need R, with the packages rjags, rstanarm and posterior. nutpie needs a Python
with pymc and nutpie. The race "cores" times one core against two.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import countmix as cm

HERE = Path(__file__).parent
SAME_MODEL = {"transform": "identity", "random": "normal"}
RACES = {
    "rjags": (
        "uses ~ pm25 + temperature + humidity + pressure + (1|student) + ar1(day|student)",
        cm.datasets.simulate_inhaler,
        SAME_MODEL,
    ),
    "rstanarm": (
        "seizures ~ log(baseline) * treatment + log(age) + period + (1|subject)",
        lambda: cm.datasets.load("epilepsy"),
        {},
    ),
    "nutpie": (
        "tumours ~ bs(week, by=dose) + (1|mouse)",
        cm.datasets.simulate_bioassay,
        SAME_MODEL,
    ),
}


def timed_fit(name, clock, **run):
    formula, make_data, options = RACES[name]
    data = make_data()
    cm.fit(formula, data, seed=0, progress=False, **options | run | {"chains": 1})  # Compiles.
    start = clock()
    res = cm.fit(formula, data, seed=1, progress=False, **options | run)
    return res, clock() - start


def peer_rate(name, python):
    """None if the peer is not installed."""
    if name == "nutpie":
        probe, command = [python, "-c", "import pymc, nutpie"], [python, HERE / "peer_nutpie.py"]
    else:
        probe, command = (
            ["Rscript", "-e", f"library({name}); library(posterior)"],
            ["Rscript", HERE / "peers.R", name],
        )
    if not shutil.which(probe[0]) or subprocess.run(probe, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        RACES[name][1]().to_csv(path := Path(folder) / "data.csv", index=False)
        printed = subprocess.run(
            [*command, path], stdout=subprocess.PIPE, text=True, check=True
        ).stdout
    seconds, ess = map(float, printed.split()[-2:])
    return ess / seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("races", nargs="*", metavar="race", help=", ".join([*RACES, "cores"]))
    parser.add_argument("--quick", action="store_true", help="short chains, and no peers")
    parser.add_argument("--peer-python", default=sys.executable)
    arguments = parser.parse_args()
    run = {"draws": 30, "warmup": 30} if arguments.quick else {}
    warnings.simplefilter("ignore", cm.DataWarning)
    for name in arguments.races or [*RACES, "cores"]:
        if name == "cores":
            one, two = (
                timed_fit("rjags", time.perf_counter, cores=cores, **run)[1] for cores in (1, 2)
            )
            print(f"cores: two are {one / two:.2f} times as fast as one")
            continue
        res, seconds = timed_fit(name, time.process_time, cores=1, **run)
        # The Poisson GLMM shares only the coefficients with our model.
        ess = res.diagnostics.ess_bulk[
            res.params.index if name == "rstanarm" else slice(None)
        ].min()
        peer = None if arguments.quick else peer_rate(name, arguments.peer_python)
        verdict = (
            f"the peer {peer:.2f}; ratio {ess / seconds / peer:.0f}"
            if peer
            else "the peer is skipped"
        )
        print(
            f"{name}: countmix {ess / seconds:.0f} a second (ESS {ess:.0f}); {verdict}", flush=True
        )


if __name__ == "__main__":
    main()
