"""Figure 1: draws of a Gaussian process, their rounded versions, and the mean that is induced."""

import numpy as np
from matplotlib import pyplot
from shared import options

import countmix as cm

arguments = options(__doc__)
s = np.linspace(0, 6, 40 if arguments.quick else 200)
mean = 2 + np.sin(s) + s
priors = {
    "sd(gp(s))": cm.priors.LogNormal(1, 1e-6),
    "lengthscale(gp(s))": cm.priors.LogNormal(1, 1e-6),
}
model = cm.CountMix.from_formula(
    "y ~ 0 + gp(s, trend=False)", {"y": np.ceil(mean), "s": s}, noise=False, priors=priors
)
latent = mean[:, None] + model.simulate_prior(size=4000, which="latent", seed=1).to_numpy()
counts = np.ceil(latent).clip(0)
induced, _ = cm.rounded_moments(mean, 1.0)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
for k, style in enumerate(("--", ":")):
    left.plot(s, latent[:, k], style, color="#0072B2")
    right.step(s, counts[:, k], linestyle=style, color="#0072B2")
left.plot(s, mean, color="black", linewidth=2)
right.plot(s, induced, color="black", linewidth=2)
left.set(xlabel="s", title="Latent process and its mean")
right.set(xlabel="s", title="Rounded process and its mean")
figure.savefig(arguments.out / "rounding.png", dpi=150)

ends = [0, len(s) // 6]
_, covariance = cm.rounded_moments(mean[ends], np.exp(-0.5 * (s[ends, None] - s[ends]) ** 2))
print(f"Induced mean: at most {np.abs(counts.mean(axis=1) - induced).max():.3f} from simulation.")
print(f"Induced covariance {covariance[0, 1]:.3f}; simulated {np.cov(counts[ends])[0, 1]:.3f}.")
