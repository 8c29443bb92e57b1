"""Simulated subjects follow one of three shapes over time. Their clusters recover the shapes.

python examples/subject_curves.py [--quick]
"""

import sys

import numpy as np
import pandas as pd

import countmix as cm

SHAPES = {
    "rising": lambda week: 0.1 * (week - 8),
    "falling": lambda week: -0.1 * (week - 8),
    "peaking": lambda week: -0.8 * np.cos(2 * np.pi * week / 16),
}


def simulate(subjects, rng):
    shape = pd.Series(rng.choice(list(SHAPES), subjects), name="true shape")
    week = np.arange(17)
    log_mean = np.array([2 + rng.normal(0, 0.2) + SHAPES[name](week) for name in shape])
    data = pd.DataFrame(
        {
            "subject": np.repeat(shape.index, len(week)),
            "week": np.tile(week, subjects),
            "count": rng.poisson(np.exp(log_mean)).ravel(),
        }
    )
    return data, shape


def main():
    data, shape = simulate(24 if "--quick" in sys.argv else 120, np.random.default_rng(1))
    res = cm.fit("count ~ bs(week) + (bs(week)|subject)", data, family="poisson", seed=1)
    print(res.summary())
    print(pd.crosstab(shape, res.clusters().partition))
    res.plot("curves").savefig("subject_curves.png", dpi=150)
    print("Wrote subject_curves.png")


if __name__ == "__main__":
    main()
