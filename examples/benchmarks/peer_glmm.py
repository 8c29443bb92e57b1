"""glmm's negative binomial and its summary, for race.py.

The arguments are a CSV file, a formula and, optionally, the column of exposures. Prints the CPU
seconds of the faster of two runs.
"""

import sys
import time

import glmm
import numpy as np
import pandas as pd

path, formula, *exposure = sys.argv[1:]
data = pd.read_csv(path)
offset = np.log(data[exposure[0]].to_numpy(float)) if exposure else None
seconds = []
for _ in range(2):
    start = time.process_time()
    fit = glmm.fit(data, formula, "negativebinomial", offset=offset)
    str(fit.summary())
    seconds.append(time.process_time() - start)
if not fit.converged:
    print(f"glmm did not converge for {formula}", file=sys.stderr)
print(min(seconds))
