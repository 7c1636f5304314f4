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

from dti_connect.workflows import init_participant_wf

COLOURS = ["#0072b2", "#009e73", "#e69f00", "#56b4e9", "#f0e442", "#d55e00", "#cc79a7", "#999999"]


def _keep(value):
    return value


def _setting(text):
    key, _, value = text.partition("=")
    try:
        return key, json.loads(value)
    except ValueError:
        return key, value


class Study:
    """A graph of every participant, under a preset and `changes` to it."""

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
        self.n_procs, root = arguments.nprocs, arguments.out_dir.absolute()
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
            self.people = [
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
        # The studies share a work folder, so each person is registered once for them all.
        self.workflow = Workflow("study", base_dir=root / "work")
        self.workflow.config["execution"].update(
            remove_unnecessary_outputs=False,
            poll_sleep_duration=0.2,
            crashdump_dir=str(root / "work"),
        )
        self.workflow.add_nodes(self.people)
        logging.getLogger("nipype.workflow").setLevel("WARNING")

    def feed(self, person, target, **fields):
        """Connect a person's outputs to a node's inputs, as ``input="output"``."""
        for into, output in fields.items():
            self.workflow.connect(person, f"outputnode.{output}", target, into)

    def pool(self, target, output="results"):
        """Give a group workflow everyone's results."""
        merge = Node(Merge(len(self.people)), f"{target.name}_results")
        for number, person in enumerate(self.people, 1):
            self.feed(person, merge, **{f"in{number}": output})
        self.workflow.connect(merge, "out", target, "inputnode.results")

    def run(self, **wanted):
        """Run the graph, and return the value of each ``name=(node or workflow, output)``."""
        for name, (source, output) in wanted.items():
            keep = Node(
                Function(["value"], ["value"], _keep), f"keep_{name}", run_without_submitting=True
            )
            self.workflow.connect(
                source, "outputnode." * isinstance(source, Workflow) + output, keep, "value"
            )
        graph = self.workflow.run("MultiProc", {"n_procs": self.n_procs})
        kept = {node.name: node for node in graph}
        return argparse.Namespace(**{n: kept[f"keep_{n}"].result.outputs.value for n in wanted})

    def save(self, figure, name):
        figure.savefig(self.folder / f"{name}.png", dpi=120)
        print(self.folder / f"{name}.png")

    def tabulate(self, table, name):
        table.to_csv(
            self.folder / f"{name}.tsv", sep="\t", index=False, na_rep="n/a", float_format="%.4g"
        )
        print(self.folder / f"{name}.tsv")


def panels(rows, columns, title):
    figure = Figure((max(3 * columns, 6), 3 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def named(files, ending):
    return next(path for path in files if path.endswith(ending))


def centre_of(image):
    return (image.affine @ [*ndimage.center_of_mass(image.data != 0), 1])[:3]


def axial(axes, image, centre, half_width=36, title=None, zones=0, **style):
    """Draw a slice round a point in mm. With `zones`, the image holds both sides' labels."""
    x, y = (np.linspace(c - half_width, c + half_width, 220) for c in centre[:2])
    points = np.stack(np.broadcast_arrays(x, y[:, None], centre[2], 1.0))
    voxels = np.tensordot(np.linalg.inv(image.affine)[:3], points, 1)
    values = np.ma.masked_equal(
        ndimage.map_coordinates(image.data.astype(float), voxels, order=0), 0
    )
    if zones:
        values, style = (
            (values - 1) % zones % 8,
            {"cmap": ListedColormap(COLOURS), "vmin": -0.5, "vmax": 7.5},
        )
    shown = axes.imshow(
        values, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), interpolation="nearest", **style
    )
    axes.set(xticks=x[[10, -10]], xticklabels=["L", "R"], yticks=[], facecolor="black")
    if title:
        axes.set_title(title, parse_math=False)
    return shown
