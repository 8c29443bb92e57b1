"""Smallest ESS per CPU second, warm-up included, beside whichever peers are installed.

    python examples/benchmarks/speed.py [--quick] [--seeds N] [--peer-python PYTHON] [case ...]

JAGS and rstanarm need R, with the packages rjags, rstanarm and posterior. nutpie needs a Python
with pymc and nutpie. "poisson" fits rstanarm's own model, and "cores" times one core against two.
A seed sets both packages' chains; the data stays the same.
"""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import timing

import countmix as cm


class Race(NamedTuple):
    peer: str
    formula: str
    make_data: Callable
    options: dict


SAME_MODEL = {"transform": "identity", "random": "normal"}
EPILEPSY = Race(
    "rstanarm",
    "seizures ~ log(baseline) * treatment + log(age) + period + (1|subject)",
    lambda: cm.datasets.load("epilepsy"),
    {},
)
RACES = {
    "rjags": Race(
        "rjags",
        "uses ~ pm25 + temperature + humidity + pressure + (1|student) + ar1(day|student)",
        cm.datasets.simulate_inhaler,
        SAME_MODEL,
    ),
    "rstanarm": EPILEPSY,
    "poisson": EPILEPSY._replace(options={"family": "poisson", "random": "normal"}),
    "nutpie": Race(
        "nutpie",
        "tumours ~ bs(week, by=dose) + (1|mouse)",
        cm.datasets.simulate_bioassay,
        SAME_MODEL,
    ),
}


def timed_fits(race, seeds, clock, **run):
    """The results and their seconds, for each seed."""
    data = race.make_data()
    options = race.options | run | {"progress": False}
    with warnings.catch_warnings(action="ignore", category=cm.ConvergenceWarning):
        cm.fit(race.formula, data, seed=0, **options | {"chains": 1})  # Compiles.
    for seed in seeds:
        start = clock()
        res = cm.fit(race.formula, data, seed=seed, **options)
        yield res, clock() - start


def least_ess(race, res):
    """The race with rstanarm is over the coefficients, which are all that the models share."""
    ess = res.diagnostics.ess_bulk
    return ess[res.params.index].min() if race.peer == "rstanarm" else ess.min()


def peer_rates(race, seeds, python):
    """For each seed; none if the peer is not installed."""
    data = race.make_data()
    if race.peer == "nutpie":
        is_installed = timing.succeeds(python, "-c", "import pymc, nutpie")
        command = (python, "peer_nutpie.py", data)
    else:
        is_installed = timing.has_r_packages(race.peer, "posterior")
        command = ("Rscript", "peers.R", data, race.peer)
    runs = (timing.last_line_of(*command, seed) for seed in seeds if is_installed)
    return [ess / seconds for seconds, ess in runs]


def speed_up(seeds, run):
    one, two = (
        [used for _, used in timed_fits(RACES["rjags"], seeds, time.perf_counter, cores=n, **run)]
        for n in (1, 2)
    )
    return [slow / fast for slow, fast in zip(one, two, strict=True)]


def main():
    cases = [*RACES, "cores"]
    parser = timing.parser_for(__doc__, cases, seeds=3)
    timing.add_peer_python(parser, "pymc and nutpie")
    arguments = timing.parsed(parser, cases)
    seeds = arguments.seeds
    run = {"draws": 30, "warmup": 30} if arguments.quick else {}
    warnings.simplefilter("ignore", cm.DataWarning)
    if names := [name for name in arguments.cases if name in RACES]:
        timing.print_header("Race", "Least ESS", "countmix, a second", "Peer, a second", "Ratio")
    for name in names:
        race = RACES[name]
        sizes = []
        rates = []
        for res, seconds in timed_fits(race, seeds, time.process_time, cores=1, **run):
            sizes.append(least_ess(race, res))
            rates.append(sizes[-1] / seconds)
        peers = [] if arguments.quick else peer_rates(race, seeds, arguments.peer_python)
        ratios = [rate / peer for rate, peer in zip(rates, peers, strict=False)]
        timing.print_row(name, f"{min(sizes):.0f}", *map(timing.span, (rates, peers, ratios)))
    if "cores" in arguments.cases:
        print(f"\nTwo cores are {timing.span(speed_up(seeds, run))} times as fast as one.")


if __name__ == "__main__":
    main()
