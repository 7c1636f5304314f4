"""Fuse five simulated atlases onto a simulated participant, and print the Dice before and after.

python benchmarks/fusion.py
"""

import tempfile
from pathlib import Path

import dti_connect as dc  # first, so that Nipype's telemetry is off

# isort: split
import numpy as np
from nipype import Node, Workflow, logging

from dti_connect.interfaces import FuseLabels, PropagateAtlas
from dti_connect.io.nifti import load_labels
from dti_connect.parallel import available_cpus
from dti_connect.simulate.head import template_head
from dti_connect.simulate.participant import SimulatedParticipant, random_pose
from dti_connect.simulate.scoring import dice_by_parcel
from dti_connect.space.resampling import labels_at, values_at
from dti_connect.workflows.graph import gather


def write_participant(number: int, folder: Path) -> tuple[str, str]:
    """Write a skull-stripped T1w at 1 mm and its true labels, and return both paths."""
    rng = np.random.default_rng(number)
    head = template_head()
    participant = SimulatedParticipant.draw(rng)
    pose = random_pose(rng, 7, 5)
    t1w = participant.t1w(pose, rng, 1.0)
    points = participant.to_template(t1w.grid.points(), pose)
    brain = t1w.data * (values_at(head.tissues, points)[..., :3].sum(axis=-1) > 0.5)
    images = {"t1w": brain, "labels": labels_at(head.labels.image, points)}
    t1w_file, labels_file = (
        dc.save_image(t1w.with_data(data), folder / f"{name}{number}.nii.gz")
        for name, data in images.items()
    )
    return str(t1w_file), str(labels_file)


def main() -> None:
    """Register and fuse the atlases, and print a mean Dice for each and for the fusion."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        workflow = Workflow("fusion", base_dir=name)
        (brain, truth), *atlases = (write_participant(number, folder) for number in range(6))
        nodes = [
            Node(PropagateAtlas(t1w=t1w, labels=labels, brain=brain), name=f"atlas{n}")
            for n, (t1w, labels) in enumerate(atlases, 1)
        ]
        merge = gather(workflow, "candidates", [(node, "labels") for node in nodes])
        workflow.connect(merge, "out", Node(FuseLabels(), name="fused"), "labels")
        logging.getLogger("nipype.workflow").setLevel("WARNING")
        workflow.config["execution"]["remove_unnecessary_outputs"] = False
        workflow.run("MultiProc", {"n_procs": available_cpus()})
        for path in sorted(folder.glob("fusion/*/labels.nii.gz")):
            dice = dice_by_parcel(load_labels(path), load_labels(truth))
            print(f"{path.parent.name}: mean Dice {np.nanmean(dice):.3f}")


if __name__ == "__main__":
    main()
