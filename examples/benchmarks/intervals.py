"""How often 95% intervals cover a known log rate ratio, in simulated two-arm studies.

python examples/benchmarks/intervals.py [--quick] [--replicates N]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import countmix as cm

TRUTH = pd.Series({"treated": -0.4, "score": 0.25})
MODELS = {
    "default": {},
    "Poisson": {"family": "poisson"},
    "nbinom2": {"family": "nbinom2"},
    "latent link": {"link": "latent"},
}


class Study(NamedTuple):
    subjects: int
    rate: float  # Of an untreated subject with a score of 0, in a unit of time.
    draw: Callable  # Counts with given means, from (rng, mean, treated).
    visits: int = 1
    shortest_follow_up: float = 1.0


def poisson(rng, mean, treated):
    return rng.poisson(mean)


def clumped(rng, mean, treated):
    return rng.negative_binomial(1, 1 / (1 + mean))


def clumped_when_treated(rng, mean, treated):
    size = np.where(treated, 0.8, 4.0)
    return rng.negative_binomial(size, size / (size + mean))


def often_absent(rng, mean, treated):
    present = rng.random(len(mean)) < 0.65
    return present * rng.poisson(mean / 0.65)


def regular(rng, mean, treated):
    """Events with gamma gaps, counted from a random time, which keeps their mean exact."""
    stages = 3
    return (rng.poisson(stages * mean) + rng.integers(stages, size=len(mean))) // stages


def heavy_tailed(rng, mean, treated):
    return rng.poisson(mean * stats.invgamma(4, scale=3).rvs(len(mean), random_state=rng))


STUDIES = {
    "Poisson visits of 50 subjects": Study(50, 3.0, poisson, visits=4),
    "Rare events, uneven follow-up": Study(800, 0.25, poisson, shortest_follow_up=0.1),
    "Negative binomial": Study(250, 4.0, clumped, shortest_follow_up=0.3),
    "One arm more variable": Study(250, 6.0, clumped_when_treated),
    "35% extra zeros": Study(250, 4.0, often_absent),
    "Under-dispersed": Study(200, 8.0, regular),
    "A heavy tail": Study(250, 5.0, heavy_tailed),
}


def simulate(study, rng):
    subject = np.repeat(np.arange(study.subjects), study.visits)
    data = pd.DataFrame({"subject": subject, "treated": subject % 2})
    data["score"] = rng.normal(size=len(data))
    data["time"] = rng.uniform(study.shortest_follow_up, 1, len(data))
    log_ratio = data[TRUTH.index] @ TRUTH
    if study.visits > 1:
        log_ratio += rng.normal(0, 0.6, study.subjects)[subject]
    mean = study.rate * data.time * np.exp(log_ratio)
    return data.assign(y=study.draw(rng, mean.to_numpy(), data.treated.to_numpy()))


def coverage(study, options, replicates):
    """The share of both coefficients' intervals that cover, and their mean width."""
    formula = "y ~ treated + score" + (" + (1|subject)" if study.visits > 1 else "")
    run = {"chains": 1, "draws": 500, "warmup": 250, "progress": False}
    covered, widths = [], []
    for seed in range(replicates):
        data = simulate(study, np.random.default_rng(seed))
        res = cm.fit(formula, data, exposure="time", seed=seed, **run, **options)
        low, high = res.conf_int().loc[TRUTH.index].to_numpy().T
        covered.append((low < TRUTH) & (high > TRUTH))
        widths.append(high - low)
    return f"{np.mean(covered):.2f} ({np.mean(widths):.2f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--quick", action="store_true", help="one replicate of one study")
    arguments = parser.parse_args()
    replicates = 1 if arguments.quick else arguments.replicates
    names = list(STUDIES)[: 1 if arguments.quick else None]
    warnings.simplefilter("ignore", cm.ConvergenceWarning)
    warnings.simplefilter("ignore", cm.DataWarning)
    table = {
        model: [coverage(STUDIES[name], options, replicates) for name in names]
        for model, options in MODELS.items()
    }
    print(pd.DataFrame(table, names).to_markdown())


if __name__ == "__main__":
    main()
