"""Simulated participant results, written by the product's own last steps."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import ndimage

from dti_connect import Image, Settings, save_image
from dti_connect.anatomy.zones import load_scheme
from dti_connect.derivatives.folder import describe_dataset
from dti_connect.derivatives.outputs import Names
from dti_connect.derivatives.results import recorded_settings
from dti_connect.interfaces import Parcellate
from dti_connect.interfaces.outputs import PublishAnatomy, PublishScan
from dti_connect.io.itk import write_affine, write_warp
from dti_connect.space.transforms import Warp

SHAPE = (26, 46, 12)
AFFINE = np.array([[1, 0, 0, -12.5], [0, 1, 0, -23], [0, 0, 1, -6], [0, 0, 0, 1.0]])
GRID = Image(np.ones(SHAPE, np.float32), AFFINE)
X, Y, Z = np.moveaxis(GRID.grid.points(), -1, 0)
SEEDS = (np.abs(X) > 2) & (np.abs(X) < 9) & (np.abs(Y) < 18) & (np.abs(Z) < 3)
CENTRES = np.array([15.0, 10, 5, 0, -5, -10, -15]) + 0.2
"""Each zone's parcel is a slab about this y."""


def slabs(y, centres=CENTRES):
    return np.exp(-0.5 * ((y[..., None] - centres) / 2) ** 2)


TRUTH = Image((slabs(Y).argmax(axis=-1) + 1 + 7 * (X > 0)) * SEEDS, AFFINE)


def write_result(
    out_dir,
    scan,
    rng,
    *,
    centres=CENTRES,
    wobble=1.0,
    reach=0.6,
    head=1.0,
    settings=None,
    zones="behrens7",
):
    """Slabs whose borders wobble by about `wobble` mm, in a brain of relative size `head`."""
    settings = settings or Settings()
    noise = ndimage.gaussian_filter(rng.normal(size=SHAPE), 2)
    shares = slabs(Y + wobble * noise / noise.std(), centres) + 1e-30
    counts = np.rint(5000 * reach * shares / shares.sum(axis=-1, keepdims=True))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def stored(data, stem):
            return str(save_image(GRID.with_data(data), folder / f"{stem}.nii.gz"))

        warp = str(write_warp(Warp(GRID.with_data(np.zeros((*SHAPE, 3)))), folder / "warp.nii.gz"))
        brain = stored(np.arange(GRID.data.size).reshape(SHAPE) < head * GRID.data.size, "brain")
        inputs = {
            "brain": brain,
            "template": stored(GRID.data, "template"),
            "to_template": warp,
            "from_template": warp,
        }
        for side, seeds in (("left", SEEDS & (X < 0)), ("right", SEEDS & (X > 0))):
            inputs[f"{side}_seeds"] = stored(seeds, f"{side}_in")
            inputs[f"{side}_counts"] = stored(counts * seeds[..., None], f"{side}_counts")
            inputs[f"{side}_reach"] = stored(reach * seeds, f"{side}_reach")
        parcellate = Parcellate(
            **inputs,
            zones=zones,
            settings={"smoothing_mm": 0, "balance_zones": False},
            fa=stored(0.3 * GRID.data, "fa"),
            md=stored(8e-4 * GRID.data, "md"),
        )
        results = parcellate.run(cwd=name).outputs.get()
        common = {
            "out_dir": str(out_dir),
            "names": vars(Names(scan, load_scheme(zones).name, "T1w", "MNI152NLin6Asym")),
            "zones": zones,
            "brain": brain,
        }
        describe_dataset(out_dir)
        masks = stored(SEEDS * (2 * len(centres) + 1 + (X > 0)), "masks")
        anatomy = PublishAnatomy(**common, masks=masks, to_template=warp, from_template=warp)
        PublishScan(
            **common,
            **results,
            anatomy_files=anatomy.run(cwd=name).outputs.files,
            transform=str(write_affine(np.eye(4), folder / "transform.txt")),
            scan_correlation=0.9,
            template_correlation=0.9,
            provenance={"Settings": recorded_settings(settings, zones)},
        ).run(cwd=name)
