"""What the four analyses share: how they print, and where their figures go."""

from pathlib import Path

import countmix as cm


def show_ratios(fits, term, **options):
    """One predictor's rate ratios under each model."""
    for name, res in fits.items():
        ratios = res.effects(term, contrast="ratio", **options)
        print(f"\n{name}: {ratios.conditions.iloc[0]}")
        print(ratios.drop(columns=["compared", "conditions"]).round(2).to_string(index=False))


def show_fits(fits):
    """The coefficients side by side, and which model predicts best."""
    print(cm.table(fits))
    print(cm.compare(fits).round(1))


def save(figure, script):
    """As a PNG in the working folder, named for the script."""
    name = Path(script).with_suffix(".png").name
    figure.savefig(name, dpi=90)
    print(f"Wrote {name}")
