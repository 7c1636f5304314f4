import contextlib
import json
import os
import pty
import select
import signal
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from dti_connect import load_image, save_image
from dti_connect.cli.main import main
from dti_connect.io.tables import read_table
from dti_connect.space.images import apply_affine
from tests.phantoms import Fan, reoriented, write_scan

FAN = Fan()
SEEDS, TRUTH, TARGETS = FAN.masks()
COMMAND = [sys.executable, "-m", "dti_connect"]
TRACK = [
    "--seeds",
    "seeds.nii.gz",
    "--targets",
    "a.nii.gz",
    "b.nii.gz",
    "c.nii.gz",
    "--streamlines",
    "200",
]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("d\u00e9mo files")
    dwi = write_scan(FAN.scan(), folder / "dwi")
    for name, mask in zip(
        ["mask", "seeds", "a", "b", "c"], [FAN.grid(), SEEDS, *TARGETS], strict=True
    ):
        save_image(mask, folder / f"{name}.nii.gz")
    save_image(SEEDS.with_data(0 * SEEDS.data), folder / "empty.nii.gz")
    assert main(["fit", dwi, str(folder / "fit"), "--mask", str(folder / "mask.nii.gz")]) == 0
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(files, monkeypatch):
    monkeypatch.chdir(files)


def test_the_outputs_are_on_the_seeds_grid(cli, tmp_path):
    status, printed = cli("track", "fit", tmp_path, *TRACK, "--paths")
    assert (status, len(printed.splitlines())) == (0, 1)
    labels = load_image(tmp_path / "dseg.nii.gz")
    assert labels.grid.matches(SEEDS.grid)
    assert np.mean(labels.data[SEEDS.data] == TRUTH.data[SEEDS.data]) > 0.93
    assert load_image(tmp_path / "seeds_to_b.nii.gz").data.max() == 200
    assert load_image(tmp_path / "paths.nii.gz").data[SEEDS.data].min() >= 200
    assert json.loads((tmp_path / "track.json").read_text())["Kept"] == 200 * SEEDS.data.sum()


def test_a_bedpostx_folder_tracks_alike(cli, tmp_path):
    assert cli("fit", "dwi.nii.gz", tmp_path / "fsl", "--mask", "mask.nii.gz", "--bedpostx")[0] == 0
    for fit, out in ((tmp_path / "fsl", "theirs"), ("fit", "ours")):
        assert cli("track", fit, tmp_path / out, *TRACK)[0] == 0
    theirs, ours = (
        load_image(tmp_path / out / "dseg.nii.gz").data[SEEDS.data] for out in ("theirs", "ours")
    )
    assert np.mean(theirs == ours) > 0.99


def test_masks_in_another_space_come_with_a_flirt_matrix(cli, tmp_path):
    # Voxel k of the scan is at 2k for FLIRT and at 2k + 0.5 on the masks' grid, whose header is
    # then moved far away.
    elsewhere = np.array([[0, -1, 0, 90], [1, 0, 0, -70], [0, 0, 1, 30], [0, 0, 0, 1.0]])
    for name, mask in zip(["seeds", "a", "b", "c"], [SEEDS, *TARGETS], strict=True):
        save_image(reoriented(mask, "LAS").moved(elsewhere), tmp_path / f"{name}.nii.gz")
    (tmp_path / "x.mat").write_text("1 0 0 -0.5\n0 1 0 -0.5\n0 0 1 -0.5\n0 0 0 1\n")
    moved = [tmp_path / word if ".nii" in word else word for word in TRACK]
    assert (
        cli("track", "fit", tmp_path / "out", *moved, "--xfm", tmp_path / "x.mat", "--paths")[0]
        == 0
    )
    labels = load_image(tmp_path / "out/dseg.nii.gz")
    assert np.mean(labels.data[::-1][SEEDS.data] == TRUTH.data[SEEDS.data]) > 0.93
    assert load_image(tmp_path / "out/paths.nii.gz").grid.matches(labels.grid)
    status, printed = cli("track", "fit", tmp_path / "out", *moved)
    assert status == 2
    assert "No seed lies inside" in printed


def test_seeds_as_coordinates(cli, tmp_path):
    points = FAN.origin + 24 * FAN.axes[::-1]
    np.savetxt(tmp_path / "points.txt", points)
    for seeds in (
        ["--seeds", tmp_path / "points.txt"],
        [x for p in points for x in ("--seed-mm", *p)],
    ):
        assert cli("track", "fit", tmp_path, *seeds, *TRACK[2:])[0] == 0
        assert [row["dseg"] for row in read_table(tmp_path / "seeds.tsv", ["dseg"])] == [
            "3",
            "2",
            "1",
        ]


@pytest.mark.parametrize("kind", ["tck", "trk"])
def test_a_sample_of_streamlines_in_world_mm(kind, cli, tmp_path):
    options = ["--tractogram", kind, "--sample", 50, "--waypoints", "b.nii.gz"]
    assert cli("track", "fit", tmp_path, *TRACK, *options)[0] == 0
    lines = nib.streamlines.load(tmp_path / f"streamlines.{kind}").streamlines
    assert len(lines) == 50
    for line in lines:
        voxels = np.rint(apply_affine(np.linalg.inv(SEEDS.affine), line)).astype(int)
        voxels = tuple(voxels.clip(0, np.array(SEEDS.data.shape) - 1).T)
        assert SEEDS.data[voxels].any()
        assert TARGETS[1].data[voxels].any()


def test_an_empty_target_warns_and_keeps_its_number(cli, tmp_path):
    status, printed = cli("track", "fit", tmp_path, "--targets", "empty.nii.gz", *TRACK)
    assert status == 0
    assert "warning: empty.nii.gz is empty; it keeps its number" in printed
    assert np.unique(load_image(tmp_path / "dseg.nii.gz").data).tolist() == [0, 2, 3, 4]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("track fit OUT --seeds empty.nii.gz", "empty.nii.gz is empty"),
        ("track fit OUT --seeds absent.nii.gz", "absent.nii.gz does not exist"),
        ("track fit OUT --seeds dwi.nii.gz", "26 volumes"),
        ("track . OUT --seeds seeds.nii.gz", "not a finished fit"),
        ("track fit OUT --seeds seeds.nii.gz --targets a.nii.gz a.nii.gz", "both be written"),
        ("track fit OUT --seeds seeds.nii.gz --streamlines 0", "streamlines is 0"),
        ("track fit dwi.bval --seeds seeds.nii.gz", "is a file"),
        ("fit mask.nii.gz OUT", "no .bval"),
        ("fit dwi.nii.gz OUT --mask empty.nii.gz", "empty.nii.gz is empty"),
        ("fit dwi.nii.gz OUT --bval dwi.bval --grad dwi.bvec", "not both"),
        ("fit dwi.bval OUT", "not a readable NIfTI"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_nothing(arguments, message, cli, tmp_path):
    status, printed = cli(
        *(tmp_path / "out" if word == "OUT" else word for word in arguments.split())
    )
    assert (status, len(printed.splitlines())) == (2, 1)
    assert message in printed
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ["track", "fit", "--seeds", "seeds.nii.gz", "--streamlines", "1000000000"],
        ["fit", "dwi.nii.gz", "--mask", "mask.nii.gz", "--config", "long.toml"],
    ],
)
def test_a_terminal_shows_progress_and_ctrl_c_ends_the_run(arguments, files, tmp_path):
    (files / "long.toml").write_text("[fit]\nburn_in = 100000\nfibres = 3")
    screen, terminal = pty.openpty()
    command = [*COMMAND, *arguments[:2], tmp_path / "out", *arguments[2:]]
    process = subprocess.Popen(
        command,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm"},
        # A job that a shell put in the background inherits an order to ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(terminal)
    try:
        shown = b""
        while b"%" not in shown:
            assert select.select([screen], [], [], 120)[0]
            shown += os.read(screen, 1000)
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # the terminal must be read until it closes
            while select.select([screen], [], [], 60)[0] and os.read(screen, 10_000):
                pass
        assert process.wait(60) == 130
    finally:
        process.kill()
    os.close(screen)
    assert not (tmp_path / "out").exists()


def test_help_imports_nothing_heavy():
    script = "import sys; import dti_connect.cli.main; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "nipype"} & set(modules)
