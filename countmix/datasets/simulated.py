"""Simulated studies with the shapes of the paper's two. None of this is the paper's data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from countmix.errors import whole_number
from countmix.rounding.rounding import Rounding

_IDENTITY = Rounding(1.0)
# For each dose: how far the latent mean rises, and the week by which it has risen halfway.
_GROWTH = {0.0: (0, 1), 0.75: (0, 1), 1.5: (0, 1), 3.0: (7, 22), 6.0: (25, 14), 12.0: (29, 12)}


def simulate_bioassay(seed: int = 0, *, mice: int = 30) -> pd.DataFrame:
    """Simulated weekly tumour counts, for 26 weeks in six dose groups of `mice` each.

    Hardly any tumour appears at the three lowest doses. A quarter of the mice are more prone than
    the rest. The columns are `tumours`, `week`, `dose`, `mouse`, and `expected`: the true mean
    count at that dose and week.
    """
    rng, mice = np.random.default_rng(seed), whole_number("mice", mice, 1)
    mouse, week = np.divmod(np.arange(len(_GROWTH) * mice * 26), 26)
    rise, halfway = np.array(list(_GROWTH.values()))[mouse // mice].T
    curve = -4.5 + rise * (1 - 0.5 ** (((week + 1) / halfway) ** 4))
    kinds, shares, spread, noise = np.array([-0.5, 1.5]), np.array([0.75, 0.25]), 0.25, 1.1
    own = rng.normal(rng.choice(kinds, mouse[-1] + 1, p=shares), spread)
    return pd.DataFrame(
        {
            "tumours": _IDENTITY.count(rng.normal(curve + own[mouse], noise)).astype(int),
            "week": week + 1,
            "dose": np.array(list(_GROWTH))[mouse // mice],
            "mouse": mouse + 1,
            "expected": _IDENTITY.moments(curve[:, None] + kinds, np.hypot(spread, noise))[0]
            @ shares,
        }
    )


def simulate_inhaler(seed: int = 0, *, students: int = 48) -> pd.DataFrame:
    """Simulated daily uses of an asthma inhaler, by students followed for 36 to 122 days each.

    The counts are under-dispersed, with AR(1) noise (rho 0.35, sd 0.65) and two kinds of student.
    Use rises with `pm25`, and on either side of a mild `temperature`; `humidity` and `pressure` do
    nothing. The other columns are `uses`, `day`, `student`, and `expected`: the true mean count of
    a typical student in that day's weather.
    """
    rng, students = np.random.default_rng(seed), whole_number("students", students, 1)
    days, rho, sd = 122, 0.35, 0.65
    white = rng.standard_normal((4, days))
    weather = {
        "pm25": (9 * np.exp(0.45 * white[0])).round(1),
        "temperature": (42 + 11 * white[1]).round(1),
        "humidity": (100 / (1 + np.exp(-0.6 * white[2]))).round(1),
        "pressure": (630 + 4 * white[3]).round(1),
    }
    typical = 0.5 + 0.012 * weather["pm25"] + 0.3 * np.tanh((weather["temperature"] - 45) / 15) ** 2
    noise = rng.standard_normal((days, students))
    for day in range(1, days):
        noise[day] = rho * noise[day - 1] + np.sqrt(1 - rho**2) * noise[day]
    own = rng.normal(rng.choice([-0.3, 0.7], students, p=[0.7, 0.3]), 0.15)
    followed = np.maximum(days - rng.exponential(14, students).astype(int), 36)
    student, when = np.nonzero(np.arange(days) < followed[:, None])
    latent = typical[when] + own[student] + sd * noise[when, student]
    return pd.DataFrame(
        {
            "uses": _IDENTITY.count(latent).astype(int),
            **{name: values[when] for name, values in weather.items()},
            "day": when + 1,
            "student": student + 1,
            "expected": _IDENTITY.moments(typical, sd)[0][when],
        }
    )
