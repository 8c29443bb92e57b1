"""Section 4.3 on simulated data: four smooths with AR(1) noise, for a typical student."""

import numpy as np
import pandas as pd
from shared import options, report_recovery

import countmix as cm

WEATHER = ["pm25", "temperature", "humidity", "pressure"]

arguments = options(__doc__)
data = cm.datasets.simulate_inhaler(students=8 if arguments.quick else 48)
formula = f"uses ~ {' + '.join(f'bs({name})' for name in WEATHER)} + (1|student) + ar1(day|student)"
res = cm.fit(formula, data, transform="identity", **arguments.run)
print(res.summary())


def truth(name, values):
    """The simulator's expected count, with the other predictors at their means."""
    at = dict(data[WEATHER].mean()) | {name: np.asarray(values)}
    latent = 0.5 + 0.012 * at["pm25"] + 0.3 * np.tanh((at["temperature"] - 45) / 15) ** 2
    return cm.rounded_moments(np.broadcast_to(latent, len(values)), 0.65**2)[0]


figure = res.plot(random="typical", observed=False)
curves = []
for axes, name in zip(figure.axes, WEATHER, strict=True):
    curve = res.effects(name, random="typical")
    curves.append(curve.assign(truth=truth(name, curve[name])))
    axes.plot(curve[name], curves[-1].truth, color="black", linestyle="--", linewidth=0.8)
figure.suptitle("A typical student in simulated data; the truth is dashed")
figure.savefig(arguments.out / "inhaler.png", dpi=150)
report_recovery(together := pd.concat(curves), together.truth)
print("The true rho is 0.35, and the true residual sd 0.65.")
