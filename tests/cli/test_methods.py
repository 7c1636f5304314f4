"""The other models, fascicles, cones and clusters, from the command line and from Nipype."""

import json

import nibabel as nib
import numpy as np
import pytest
from nipype import Node

from dti_connect import load_image, load_mask, save_image
from dti_connect.interfaces import ClusterSeeds, CompareCones, FindFascicles
from dti_connect.io.scans import Scan
from dti_connect.io.tables import read_table
from tests.phantoms import Fan, reoriented, write_scan

FAN = Fan()
SEEDS, TRUTH, TARGETS = FAN.masks()
TRACK = [
    "--seeds",
    "seeds.nii.gz",
    "--targets",
    "a.nii.gz",
    "b.nii.gz",
    "c.nii.gz",
    "--streamlines",
    100,
]


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, seed in (("dwi", 0), ("again", 1)):
        write_scan(Scan(reoriented(FAN.scan(seed=seed).image, "LPS"), FAN.gradients), name)
    for name, mask in zip(
        ["mask", "seeds", "a", "b", "c"], [FAN.grid(), SEEDS, *TARGETS], strict=True
    ):
        save_image(mask, f"{name}.nii.gz")


def images_are_equal(first, second):
    return np.array_equal(load_image(first).data, load_image(second).data)


@pytest.mark.parametrize(
    ("model", "flags", "least"),
    [
        ("tensor", [], 0.9),
        ("pico", [], 0.9),
        ("pico", ["--deterministic"], 0.9),
        ("regularised", [], 0.75),
    ],
)
def test_each_model_feeds_the_same_segmentation(model, flags, least, cli, tmp_path):
    fit_flags = ["--mask", "mask.nii.gz", "--model", model, "--alpha", 100]
    assert cli("fit", "dwi.nii.gz", "fit", *fit_flags)[0] == 0
    assert (tmp_path / "fit/cone1.nii.gz").exists() == (model != "regularised")
    assert cli("track", "fit", "out", *TRACK, "--paths", *flags)[0] == 0
    assert np.mean(load_image("out/dseg.nii.gz").data[SEEDS.data] == TRUTH.data[SEEDS.data]) > least
    assert 0 < load_image("out/probability.nii.gz").data.max() <= 1


def test_fascicles(cli, tmp_path):
    files = {"dwi": "dwi.nii.gz", "mask": "mask.nii.gz", "seeds": "seeds.nii.gz"}
    flags = ["--mask", "mask.nii.gz", "--seeds", "seeds.nii.gz", "--census", 1, 100]
    assert cli("fascicles", "dwi.nii.gz", "out", *flags)[0] == 0
    assert [row["alpha"] for row in read_table("out/census.tsv", ["alpha"])] == ["1", "100", "n/a"]
    assert (tmp_path / "out/census.png").read_bytes().startswith(b"\x89PNG")
    assert load_mask("out/reached.nii.gz").grid.matches(load_image("dwi.nii.gz").grid)
    longest = max(nib.streamlines.load("out/fascicles.tck").streamlines, key=len)
    assert np.ptp(FAN.radius(longest)) > 0.9 * np.linalg.norm(longest[0] - longest[-1])
    outputs = Node(FindFascicles(**files), "node", base_dir=tmp_path).run().outputs
    assert images_are_equal(outputs.endings, "out/endings.nii.gz")


def test_cones(cli, tmp_path):
    assert cli("cones", "dwi.nii.gz", "again.nii.gz", "out", "--mask", "seeds.nii.gz")[0] == 0
    step = CompareCones(dwi=["dwi.nii.gz", "again.nii.gz"], mask="seeds.nii.gz")
    assert images_are_equal(
        Node(step, "node", base_dir=tmp_path).run().outputs.bootstrap, "out/cone_bootstrap.nii.gz"
    )
    assert "is given twice" in cli("cones", "dwi.nii.gz", "dwi.nii.gz", "out")[1]
    assert "dwi.nii.gz: volume 3 has no repeat" in cli("cones", "dwi.nii.gz", "out")[1]


def test_cluster(cli, tmp_path):
    cli("fit", "dwi.nii.gz", "fit", "--mask", "mask.nii.gz", "--model", "pico")
    assert cli("cluster", "fit", "out", "--seeds", "seeds.nii.gz", "--n-clusters", 3)[0] == 0
    labels = load_image("out/dseg.nii.gz")
    y = [labels.with_data(labels.data == k).true_points()[:, 1].mean() for k in (1, 2, 3)]
    assert y == sorted(y, reverse=True)
    assert json.loads((tmp_path / "out/cluster.json").read_text())["Structured"]
    step = ClusterSeeds(fit_dir="fit", seeds="seeds.nii.gz", clusters={"count": 3})
    assert images_are_equal(
        Node(step, "node", base_dir=tmp_path).run().outputs.dseg, "out/dseg.nii.gz"
    )
