"""What the studies share: their arguments, running a graph, and drawing slices."""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import dti_connect as dc  # first, so that Nipype's telemetry is off

# isort: split
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from nipype import Function, Merge, Node, Workflow, logging
from scipy import ndimage

from dti_connect.anatomy.zones import PALETTE
from dti_connect.report.slices import AXIAL, View
from dti_connect.workflows import init_participant_wf

COLOURS = list(PALETTE)


def _keep(value):
    return value


def _setting(text):
    """Parse KEY=VALUE, where the value is JSON or else plain text."""
    key, _, value = text.partition("=")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value


class Study:
    """A Nipype graph of every participant, with a preset's settings and `changes` to them."""

    def __init__(self, about, preset, changes=None):
        parser = argparse.ArgumentParser(
            description=about, formatter_class=argparse.RawTextHelpFormatter
        )
        parser.add_argument("out_dir", type=Path, metavar="OUT_DIR")
        parser.add_argument("--bids", type=Path, help="(default: a simulated cohort in OUT_DIR)")
        parser.add_argument("--participant-label", nargs="+", metavar="L", help="(default: all)")
        parser.add_argument(
            "--set",
            nargs="+",
            type=_setting,
            default=[],
            metavar="KEY=VALUE",
            help="settings, such as tracking.streamlines=500",
        )
        parser.add_argument("--nprocs", type=int, default=2)
        arguments = parser.parse_args()
        self.n_procs = arguments.nprocs
        root = arguments.out_dir.absolute()
        self.folder = root / Path(sys.argv[0]).stem
        bids = arguments.bids or root / "simulated"
        if not (arguments.bids or bids.exists()):
            command = [sys.executable, "-m", "dti_connect", "simulate", bids, "--directions", "54"]
            subprocess.run(command, check=True)
        labels = arguments.participant_label or sorted(
            {p.relative_to(bids).parts[0] for p in bids.glob("sub-*/**/dwi")}
        )
        try:
            self.settings = dc.load_settings(preset, (changes or {}) | dict(arguments.set))
            self.participants = [
                init_participant_wf(
                    bids_dir=bids,
                    out_dir=self.folder / "derivatives",
                    participant=label,
                    settings=self.settings,
                )
                for label in labels or ["*"]
            ]
        except dc.InputError as error:
            sys.exit(f"error: {error}")
        # The studies share a work folder, so each participant is registered once for them all.
        self.workflow = Workflow("study", base_dir=root / "work")
        self.workflow.config["execution"].update(
            remove_unnecessary_outputs=False,
            poll_sleep_duration=0.2,
            crashdump_dir=str(root / "work"),
        )
        self.workflow.add_nodes(self.participants)
        logging.getLogger("nipype.workflow").setLevel("WARNING")

    def feed(self, participant, target, **fields):
        """Connect a participant's outputs to a node's inputs, given as ``input="output"``."""
        for into, output in fields.items():
            self.workflow.connect(participant, f"outputnode.{output}", target, into)

    def pool(self, target, output="results"):
        """Connect every participant's results to a group workflow."""
        merge = Node(Merge(len(self.participants)), f"{target.name}_results")
        for number, participant in enumerate(self.participants, 1):
            self.feed(participant, merge, **{f"in{number}": output})
        self.workflow.connect(merge, "out", target, "inputnode.results")

    def run(self, **wanted):
        """Run the graph, and return the value of each ``name=(node or workflow, output)``."""
        for name, (source, output) in wanted.items():
            keep = Node(
                Function(["value"], ["value"], _keep), f"keep_{name}", run_without_submitting=True
            )
            port = f"outputnode.{output}" if isinstance(source, Workflow) else output
            self.workflow.connect(source, port, keep, "value")
        graph = self.workflow.run("MultiProc", {"n_procs": self.n_procs})
        kept = {node.name: node for node in graph}
        return argparse.Namespace(**{n: kept[f"keep_{n}"].result.outputs.value for n in wanted})

    def save(self, figure, name):
        """Save a figure in the study's folder, and print its path."""
        figure.savefig(self.folder / f"{name}.png", dpi=120)
        print(self.folder / f"{name}.png")

    def tabulate(self, table, name):
        """Save a table in the study's folder, and print its path."""
        table.to_csv(
            self.folder / f"{name}.tsv", sep="\t", index=False, na_rep="n/a", float_format="%.4g"
        )
        print(self.folder / f"{name}.tsv")


def panels(rows, columns, title):
    """Return a new figure and its axes as a flat array."""
    figure = Figure((max(3 * columns, 6), 3 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def named(files, ending):
    """Return the first of the paths that has this ending."""
    return next(path for path in files if path.endswith(ending))


def centre_of(image):
    """Return the centre of an image's non-zero voxels, in world mm."""
    return (image.affine @ [*ndimage.center_of_mass(image.data != 0), 1])[:3]


def axial(axes, image, centre, half_width=36, title=None, zones=0, **style):
    """Draw an axial slice around a point in mm, as the reports cut it, with zeros left clear.

    If the image holds the labels of both hemispheres, `zones` is their number in each.
    """
    centre = np.asarray(centre, float)
    view = View(centre - half_width, centre + half_width, pixels=220)
    values = np.ma.masked_equal(view.slice_at(AXIAL, centre[2]).sample(image).astype(float), 0)
    if zones:
        values = (values - 1) % zones % len(COLOURS)
        style = {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": len(COLOURS) - 0.5}
    extent = (view.low[0], view.high[0], view.low[1], view.high[1])
    shown = axes.imshow(values, extent=extent, interpolation="nearest", **style)
    sides = centre[0] + 0.9 * half_width * np.array([-1, 1])
    axes.set(xticks=sides, xticklabels=["L", "R"], yticks=[], facecolor="black")
    if title:
        axes.set_title(title, parse_math=False)
    return shown
