"""The command line that the paper's examples share."""

import argparse
import warnings
from pathlib import Path

import countmix as cm


def options(description, **defaults):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="less data and short chains")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="the folder to write to")
    for name, value in defaults.items():
        parser.add_argument(f"--{name}", type=type(value), default=value)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    arguments.run = {"seed": 1}
    if arguments.quick:
        warnings.simplefilter("ignore", cm.ConvergenceWarning)
        arguments.run |= {"draws": 100, "warmup": 100, "chains": 1}
    return arguments


def report_recovery(curves, truth):
    """Print how near the estimates in an `effects` table are to the truth."""
    error = ((curves.estimate - truth) ** 2).mean() ** 0.5
    covered = ((curves.conf_low - 1e-3 <= truth) & (truth <= curves.conf_high + 1e-3)).mean()
    print(
        f"Root mean square error {error:.3f}; the bands hold {covered:.0%} of the truth, to 0.001."
    )
