"""A study of patients and controls: which pathways differ, and by which measure.

With no --bids it simulates twelve of each, of whom the patients have a weakened left motor pathway.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from study import panels

# isort: split
import pandas as pd

import dti_connect as dc

MEASURES = ["connection", "path_fa", "common_fa", "volume_mm3"]


def draw_effects(table):
    """Return a figure of each effect in per cent of the controls' mean, with its interval."""
    figure, grid = panels(1, len(MEASURES), table.contrast.iloc[0])
    figure.set_figheight(1 + 0.3 * table.name.nunique())
    for axes, measure in zip(grid, MEASURES, strict=True):
        rows = table[table.measure == measure]
        effect, high = (100 * rows[key] / rows.reference_mean for key in ("effect", "effect_high"))
        colours = ["#d55e00" if p < 0.05 else "#999999" for p in rows.p_corrected]
        axes.barh(range(len(rows)), effect, xerr=high - effect, color=colours)
        axes.set_yticks(range(len(rows)), rows.name, parse_math=False)
        axes.set(title=measure, xlabel="% (red: corrected p < 0.05)", ylim=(len(rows), -1))
        axes.label_outer()
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
    parser.add_argument("--bids", type=Path, help="with the column group in participants.tsv")
    parser.add_argument("--covariates", nargs="+", default=[], metavar="COLUMN")
    parser.add_argument("--config", help="a preset or a config file")
    arguments = parser.parse_args()
    folder = arguments.out_dir / "patients"
    bids = arguments.bids or folder / "simulated"
    results = folder / "derivatives"
    if not (arguments.bids or bids.exists()):
        cohort = ["--people", "24", "--patients", "12", "--rescanned", "0"]
        subprocess.run([sys.executable, "-m", "dti_connect", "simulate", bids, *cohort], check=True)
    try:
        settings = dc.load_settings(arguments.config)
        failures = dc.run_participants(bids, results, settings).failures
        comparison = {"compare": "group", "covariates": arguments.covariates, "measures": MEASURES}
        failures += dc.run_group(bids, results, settings, **comparison).failures
    except dc.InputError as error:
        sys.exit(f"error: {error}")
    if failures:
        sys.exit(f"error: {failures[0].scan} failed: {failures[0].reason}")

    table = pd.read_csv(next(results.glob("group/*_comparison.tsv")), sep="\t")
    print(table[table.p_corrected < 0.05][["name", "measure", "effect", "p_corrected"]])
    draw_effects(table).savefig(folder / "effects.png", dpi=120)
    print(folder / "effects.png", results / "group.html", sep="\n")


if __name__ == "__main__":
    main()
