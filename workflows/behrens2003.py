"""Behrens et al. 2003: the thalamus by its connections, at several thresholds, and its capsule."""

from study import Study, axial, centre_of, named, panels

# isort: split
import numpy as np
import pandas as pd
from nipype import Node
from scipy import ndimage

import dti_connect as dc
from dti_connect.interfaces import Track
from dti_connect.workflows import init_atlas_wf

ZONES = ["prefrontal", "premotor", "motor", "somatosensory", "parietal", "occipital", "temporal"]


def capsule_of(thalamus):
    """Return the 6 mm lateral to the left thalamus, for the capsule that the paper drew by hand."""
    spacing = np.linalg.norm(thalamus.affine[:3, :3], axis=0)
    distance, nearest = ndimage.distance_transform_edt(
        thalamus.data == 0, spacing, return_indices=True
    )
    towards_left = -np.tensordot(thalamus.affine[0, :3], np.indices(distance.shape) - nearest, 1)
    return dc.Image(
        (distance > 0) & (distance <= 6) & (towards_left > 0.5 * distance), thalamus.affine
    )


def label_capsule(study, found, parcels):
    """Give each voxel of the capsule the thalamic parcel that its streamlines reach most."""
    folder = study.folder / "capsule"
    capsule = capsule_of(dc.load_mask(found.left_seeds))
    targets = [
        str(dc.save_image(dc.Image(parcels.data == k, parcels.affine), folder / f"{k}.nii.gz"))
        for k in range(1, 8)
    ]
    track = Track(
        fit_dir=found.fit_dir,
        transform=found.transform,
        seeds=str(dc.save_image(capsule, folder / "capsule.nii.gz")),
        targets=targets,
        stop=found.left_seeds,
        settings=study.settings.tracking.model_dump(),
        num_threads=study.n_procs,
    )
    counts = dc.load_image(Node(track, "track", base_dir=folder).run().outputs.counts)
    return dc.Image((counts.data.argmax(axis=3) + 1) * counts.data.any(axis=3), counts.affine)


def draw_participants(study, found):
    figure, grid = panels(1, len(study.participants[:12]), "Fig. 8: each participant")
    for n, axes in enumerate(grid):
        labels = dc.load_image(getattr(found, f"dseg{n}"))
        axial(axes, labels, centre_of(labels), title=study.participants[n].name, zones=7)
    study.save(figure, "fig8_people")


def tabulate_volumes(study, found):
    measures = pd.read_csv(named(found.tables, "measures.tsv"), sep="\t")
    study.tabulate(
        measures.groupby("name", sort=False).volume_mm3.agg(["mean", "std"]).reset_index(),
        "volumes",
    )


def main():
    study = Study(__doc__, "behrens2003")
    study.pool(atlas := init_atlas_wf())
    first = ("brain", "probseg", "reach", "fit_dir", "transform", "left_seeds")
    found = study.run(
        tables=(atlas, "table_files"),
        **{name: (study.participants[0], name) for name in first},
        **{
            f"dseg{n}": (participant, "dseg")
            for n, participant in enumerate(study.participants[:12])
        },
    )
    brain, parcels, shares, reach = map(
        dc.load_image, (found.brain, found.dseg0, found.probseg, found.reach)
    )
    centre = centre_of(parcels)

    def over_brain(axes, image, title, height=0, **style):
        axial(axes, brain, centre + np.array([0, 0, height]), cmap="gray")
        return axial(axes, image, centre + np.array([0, 0, height]), title=title, **style)

    figure, grid = panels(1, 3, "Fig. 3: the parcels")
    for axes, height in zip(grid, (-4, 0, 4), strict=True):
        over_brain(axes, parcels, f"{height:+} mm", height, zones=7)
    study.save(figure, "fig3_parcels")

    figure, grid = panels(1, 2, "Fig. 4: the internal capsule, by its thalamic parcel")
    over_brain(grid[0], parcels, "thalamus", zones=7)
    over_brain(grid[1], label_capsule(study, found, parcels), "capsule", zones=7)
    study.save(figure, "fig4_capsule")

    figure, grid = panels(1, 7, "Fig. 5: where each zone has over 25% of the arrivals")
    for k, axes in enumerate(grid):
        share = shares.data[..., k] + shares.data[..., k + 7]
        shown = over_brain(
            axes, dc.Image(share * (share > 0.25), shares.affine), ZONES[k], vmin=0, vmax=1
        )
    figure.colorbar(shown, ax=grid)
    study.save(figure, "fig5_zones")

    figure, grid = panels(1, 4, "Fig. 7: voxels from which at least this share reaches cortex")
    for axes, least in zip(grid, (0.01, 0.1, 0.4, 0.8), strict=True):
        over_brain(
            axes,
            dc.Image(parcels.data * (reach.data >= least), parcels.affine),
            f"{least:.0%}",
            zones=7,
        )
    study.save(figure, "fig7_thresholds")

    draw_participants(study, found)
    tabulate_volumes(study, found)


if __name__ == "__main__":
    main()
