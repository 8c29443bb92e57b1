"""Fit real counts of ovarian follicles, print the summary, and write ovary.png."""

import countmix as cm

data = cm.datasets.load("ovary")
res = cm.fit("follicles ~ bs(time) + (1|mare) + ar1(visit|mare)", data, seed=1)
print(res.summary())
print(res.effects("time", at={"time": [0, 0.25, 0.5, 0.75, 1]}))
res.plot().savefig("ovary.png", dpi=120)
print("Wrote ovary.png")
