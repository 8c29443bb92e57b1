"""Section 4.2 on simulated data: tumour burden by dose, differences from control, and onset."""

from shared import options, report_recovery

import countmix as cm

arguments = options(__doc__)
data = cm.datasets.simulate_bioassay(mice=6 if arguments.quick else 30)
truth = data.groupby(["dose", "week"]).expected.first()
res = cm.fit("tumours ~ bs(week, by=dose) + (1|mouse)", data, transform="identity", **arguments.run)

print("Average burden")
print(
    res.effects("week", by="dose", summarize="mean")
    .assign(truth=truth.groupby("dose").mean().to_numpy())
    .round(3)
)
print("Onset")
print(res.onset("week", by="dose").round(2).to_string())
report_recovery(res.effects("week", by="dose"), truth.to_numpy())

figures = {
    "burden": (res.plot(), truth),
    "cumulative": (res.plot(summarize="cumulative"), truth.groupby("dose").cumsum()),
    "differences": (res.plot(contrast="difference", band="simultaneous"), truth - truth[0]),
}
for name, (figure, curves) in figures.items():
    figure.axes[0].plot(curves.unstack("dose"), color="black", linestyle="--", linewidth=0.7)
    figure.axes[0].set_title("Simulated data; the truth is dashed")
    figure.savefig(arguments.out / f"bioassay_{name}.png", dpi=150)
