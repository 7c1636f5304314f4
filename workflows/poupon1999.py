"""Poupon et al. 1999: the sites against the weight, and propagation before and after."""

from study import Study, axial, centre_of, panels

# isort: split
import shutil
from pathlib import Path

from nipype import Node

import dti_connect as dc
from dti_connect.interfaces import FindFascicles


def main():
    study = Study(__doc__, "poupon1999")
    wanted = {}
    participant = study.participants[0]
    links = study.settings.fascicles.model_dump()
    steps = {
        "before": FindFascicles(alpha=None, settings=links),
        "after": FindFascicles(
            alpha=study.settings.fit.alpha, settings=links, census=[0.1, 1, 10, 100, 1000]
        ),
    }
    for name, step in steps.items():
        node = Node(step, f"fascicles_{name}")
        study.feed(
            participant,
            node,
            dwi="dwi",
            grad="grad",
            mask="mask",
            seeds="left_seeds",
            transform="transform",
        )
        wanted[name] = node, "out_dir"
    found = study.run(**wanted)

    for name in ("census.png", "census.tsv"):
        print(shutil.copy(Path(found.after, name), study.folder / f"fig4_{name}"))
    figure, grid = panels(2, 2, "Figs. 3 and 5: directions, and what the left thalamus reaches")
    for column, name in enumerate(steps):
        white, direction, reached = (
            dc.load_image(Path(getattr(found, name), f"{image}.nii.gz"))
            for image in ("white_matter", "direction", "reached")
        )
        centre = centre_of(white)
        forward = dc.Image(abs(direction.data[..., 1]) + 0.01 * white.data, white.affine)
        axial(grid[column], forward, centre, 90, f"{name}: |y| of the direction", vmin=0, vmax=1)
        axial(grid[column + 2], white, centre, 90, cmap="gray", vmin=0, vmax=3)
        axial(
            grid[column + 2],
            reached,
            centre,
            90,
            f"{name}: {int(reached.data.sum())} voxels",
            zones=1,
        )
    study.save(figure, "fig5_propagation")


if __name__ == "__main__":
    main()
