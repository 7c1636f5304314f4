"""Our interfaces in a Nipype graph of your own, beside a step of your own.

    python workflows/own_graph.py DWI SEEDS TARGET WORK_DIR

It prints the share of the seeds' streamlines that reach the target, for two models.
"""

import sys

from dti_connect.interfaces import FitOrientations, MaskBrain, Track  # first: no telemetry

# isort: split
from nipype import Function, Node, Workflow


def mean_reach(reach, seeds):
    """Nipype runs a function by itself, so it imports what it needs."""
    import dti_connect as dc

    return float(dc.load_image(reach).data.sum() / dc.load_mask(seeds).data.sum())


def main(dwi, seeds, target, work_dir):
    workflow = Workflow("mine", base_dir=work_dir)
    mask = Node(MaskBrain(dwi=dwi), "mask")
    fit = Node(
        FitOrientations(dwi=dwi),
        "fit",
        iterables=("settings", [{"model": "sticks"}, {"model": "pico"}]),
    )
    track = Node(Track(seeds=seeds, targets=[target], settings={"streamlines": 500}), "track")
    summary = Node(Function(["reach", "seeds"], ["share"], mean_reach), "summary")
    summary.inputs.seeds = track.inputs.seeds
    workflow.connect(mask, "mask", fit, "mask")
    workflow.connect(fit, "fit_dir", track, "fit_dir")
    workflow.connect(track, "reach", summary, "reach")
    for node in workflow.run():
        if node.name == "summary":
            print(f"{node.parameterization[0]}: {node.result.outputs.share:.1%}")


if __name__ == "__main__":
    if len(sys.argv) != 5:
        sys.exit(__doc__)
    main(*sys.argv[1:])
