"""Traynor et al. 2010: how the parcels repeat over random seeds, scans and participants."""

from study import COLOURS, Study, axial, centre_of, named, panels

# isort: split
import pandas as pd

import dti_connect as dc
from dti_connect.workflows import init_atlas_wf, init_reproducibility_wf


def main():
    study = Study(__doc__, "traynor2010", {"repeats.count": 4})  # the paper's 16 take an hour
    study.pool(atlas := init_atlas_wf())
    study.pool(reproducibility := init_reproducibility_wf())
    found = study.run(atlas=(atlas, "atlas_files"), tables=(reproducibility, "table_files"))
    overlap, parcels = (
        pd.read_csv(named(found.tables, f"{name}.tsv"), sep="\t") for name in ("overlap", "parcels")
    )

    for prefix, name in (("", "table13_hard_overlap"), ("fuzzy_", "table14_fuzzy_overlap")):
        columns = [f"{prefix}tao_unweighted", f"{prefix}tao_inverse_volume"]
        study.tabulate(
            overlap.groupby(["design", "hemisphere"])[columns].mean().reset_index(), name
        )
    columns = ["volume_mean_mm3", "volume_sd_mm3", "obl_unweighted", "fuzzy_obl_unweighted"]
    by_parcel = parcels.groupby(["design", "hemisphere", "zone"], sort=False)[columns].mean()
    study.tabulate(by_parcel.reset_index(), "volumes_and_overlap_by_label")

    designs = parcels.groupby("design", sort=False)
    figure, grid = panels(1, len(designs), "Overlap by label")
    for axes, (design, rows) in zip(grid, designs, strict=True):
        means = rows.groupby("zone", sort=False).obl_unweighted.mean()
        axes.barh(means.index, means.fillna(0), color=COLOURS)
        axes.set(title=design.replace("_", " "), xlim=(0, 1))
    study.save(figure, "overlap_by_label")

    labels, agreement = (
        dc.load_image(named(found.atlas, f"_{name}.nii.gz")) for name in ("dseg", "agreement")
    )
    figure, grid = panels(1, 2, "Between participants")
    axial(grid[0], labels, centre_of(labels), title="commonest label", zones=parcels.zone.nunique())
    figure.colorbar(
        axial(grid[1], agreement, centre_of(labels), title="participants who give it", vmin=0)
    )
    study.save(figure, "agreement")


if __name__ == "__main__":
    main()
