"""The commands ``fit`` and ``track``, on a phantom whose fibres fan out to three targets."""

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
import pandas as pd
import pytest
from scipy import sparse

from dti_connect import Image, load_field, load_image, save_image
from dti_connect.cli.main import main
from dti_connect.io.itk import write_affine
from dti_connect.io.scans import Scan
from dti_connect.io.tables import read_table
from dti_connect.space.images import apply_affine
from tests.phantoms import TWO_MM, Fan, reoriented, write_scan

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
    """Return a folder with the fan phantom's scan, its fit, its seeds and three targets."""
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


def test_a_bedpostx_folder_gives_the_same_labels(cli, tmp_path):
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


@pytest.mark.parametrize("command", [[], ["fit"]])
def test_each_flag_of_the_gradient_check_has_its_own_help(command, capsys):
    with pytest.raises(SystemExit):
        main([*command, "--help"])
    text = " ".join(capsys.readouterr().out.split())
    assert "--fix-gradients if the check of the gradient directions finds" in text
    assert "--trust-gradients skip the check" in text


def test_help_imports_nothing_heavy():
    script = "import sys, dti_connect.cli.main, dti_connect.cli.parser; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"numpy", "nipype"} & set(modules)


@pytest.mark.parametrize(
    ("module", "heavy"),
    [
        ("cli.track", "scipy.ndimage"),
        ("cli.app", "dti_connect.runs.group"),
        ("report.participant", "matplotlib"),
    ],
)
def test_a_library_that_is_slow_to_import_is_not_imported_needlessly(module, heavy):
    script = f"import sys, dti_connect.{module}; print(*sys.modules)"
    assert heavy not in subprocess.check_output([sys.executable, "-c", script], text=True).split()


def counts(folder):
    """Return the streamline counts of each target in an output folder, by file name."""
    return {path.name: load_image(path).data.tolist() for path in folder.glob("seeds_to_*")}


@pytest.mark.parametrize(
    "listed",
    ["a.nii.gz\nb.nii.gz\nc.nii.gz\n", "a b\tc", "# zones\r\n$FOLDER/a \r\n\r\n./b.nii.gz\r\n'c'"],
)
def test_a_list_of_masks_may_be_written_as_for_fsl(listed, files, cli, tmp_path, monkeypatch):
    monkeypatch.setenv("FOLDER", str(files))
    (tmp_path / "list.txt").write_text(listed)
    cli("track", "fit", tmp_path / "named", *TRACK)
    cli("track", "fit", tmp_path / "listed", *TRACK[:3], tmp_path / "list.txt", *TRACK[-2:])
    assert len(counts(tmp_path / "named")) == 3
    assert counts(tmp_path / "listed") == counts(tmp_path / "named")


@pytest.mark.parametrize(
    "names",
    [
        "index\tname\n7\tb\n2\ta\n30\tc\n",
        "# a lookup table\n0 Unknown 0 0 0 0\n2 a 255 0 0 0\n7 b 0 9 0 0\n30 c 1 2 3 0\n",
        '2 255 0 0 1 1 1 "a"\n7 0 9 0 1 1 1 "b"\n30 1 2 3 1 1 1 "c"\n',
    ],
)
def test_each_label_is_a_target(names, cli, tmp_path):
    labels = sum(value * mask.data for value, mask in zip((2, 7, 30), TARGETS, strict=True))
    arguments = [*TRACK[:3], save_image(SEEDS.with_data(labels), tmp_path / "z.nii"), *TRACK[-2:]]
    (tmp_path / "names").write_text(names)
    cli("track", "fit", tmp_path / "named", *TRACK)
    assert (
        cli("track", "fit", tmp_path / "z", *arguments, "--label-names", tmp_path / "names")[0] == 0
    )
    assert counts(tmp_path / "z") == counts(tmp_path / "named")
    cli("track", "fit", tmp_path / "z", *arguments, "--merge-labels")
    assert list(counts(tmp_path / "z")) == ["seeds_to_z.nii.gz"]


def test_a_label_with_an_accent_in_an_ascii_locale(tmp_path):
    (tmp_path / "names").write_text("1 pr\u00e9\n2 b\n3 c", encoding="utf-8")
    targets = [save_image(TRUTH, tmp_path / "z.nii"), "--label-names", tmp_path / "names"]
    plain = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    arguments = ["track", "fit", tmp_path / "out", *TRACK[:3], *targets, *TRACK[-2:]]
    subprocess.run([*COMMAND, *arguments], env=plain, check=True)
    assert (tmp_path / "out/seeds_to_pr\u00e9.nii.gz").exists()


def test_a_repeated_flag_adds_its_value_or_warns(cli, tmp_path):
    flags = ["--avoid", "a.nii.gz", "--avoid", "c.nii.gz", "--streamlines", 20]
    printed = cli("track", "fit", tmp_path, *TRACK, *flags)[1]
    assert "--streamlines is given twice: 20 is used, and not 200" in printed
    assert [load_image(tmp_path / f"seeds_to_{n}.nii.gz").data.max() for n in "abc"] == [0, 20, 0]


def test_masks_in_the_wrong_space_are_named_in_warnings(cli, tmp_path):
    far = np.eye(4) + 200 * np.eye(4, k=3)
    lost = save_image(TARGETS[0].moved(far), tmp_path / "lost.nii.gz")
    printed = cli(
        "track",
        "fit",
        tmp_path / "out",
        *TRACK[:2],
        "--seeds",
        lost,
        "--network",
        "--streamlines",
        1,
    )[1]
    assert "lost.nii.gz lies wholly outside" in printed
    for flag in ("--target2", "--avoid", "--stop", "--waypoints", "--targets"):
        printed = cli("track", "fit", tmp_path / "out", *TRACK[:2], *TRACK[-2:], flag, lost)[1]
        assert "lost.nii.gz lies wholly outside" in printed
    assert "No streamline reached any target" in printed
    assert "lost.nii.gz" in cli("fit", "dwi.nii.gz", tmp_path / "fit", "--mask", lost)[1]
    standard = save_image(Image(np.ones((91, 109, 91), bool), TWO_MM), tmp_path / "standard.nii.gz")
    assert "template space" in cli("track", "fit", tmp_path / "out", *TRACK, "--stop", standard)[1]
    half = write_affine(np.eye(4), tmp_path / "sub-1_from-T1w_to-dwi_xfm.txt")
    printed = cli("track", "fit", tmp_path / "out", *TRACK, "--stop", standard, "--xfm", half)[1]
    assert "as a further --xfm" in printed
    bare = save_image(Image(FAN.grid().data, np.eye(4)), tmp_path / "bare.nii.gz")
    assert "lost its place" in cli("track", "fit", tmp_path / "out", *TRACK, "--stop", bare)[1]


def test_a_network_sums_the_counts_of_each_seed_region(cli, tmp_path):
    seeds = save_image(TRUTH, tmp_path / "from.nii.gz")
    assert cli("track", "fit", tmp_path / "out", "--seeds", seeds, *TRACK[2:], "--network")[0] == 0
    rows = pd.read_csv(tmp_path / "out/network.tsv", sep="\t", index_col="seed")
    for name in "abc":
        found = load_image(tmp_path / f"out/seeds_to_{name}.nii.gz").data
        assert rows[f"to_{name}"].tolist() == [found[TRUTH.data == n].sum() for n in (1, 2, 3)]
    assert (np.diag(rows.iloc[:, 1:]) > 0.8 * rows.streamlines).all()
    regions = ["--seeds", "seeds.nii.gz", "--seeds", "b.nii.gz", "--streamlines", 10]
    cli("track", "fit", tmp_path / "out", *regions, "--network")
    rows = pd.read_csv(tmp_path / "out/network.tsv", sep="\t", index_col="seed")
    assert (rows.to_b.b, rows.to_seeds.seeds) == (0, 0)
    assert rows.to_b.seeds / rows.streamlines.seeds == pytest.approx(1 / 3, abs=0.1)
    stops = "--stop", "seeds.nii.gz", "--stop", "b.nii.gz"
    printed = cli("track", "fit", tmp_path / "out", *regions, *stops, "--network")[1]
    assert "No streamline led from one region to another" in printed


def test_listed_masks_of_one_name_get_their_folder_as_a_prefix(cli, tmp_path):
    for side, mask in zip(("lh", "rh"), TARGETS, strict=False):
        save_image(mask, tmp_path / side / "m.nii.gz")
    listed = tmp_path / "list.txt"
    listed.write_text("lh/m.nii\nrh/m.nii.gz\n")
    assert cli("track", "fit", tmp_path / "out", *TRACK[:3], listed, *TRACK[-2:])[0] == 0
    for side, label in (("lh", 1), ("rh", 2)):
        counts = load_image(tmp_path / f"out/seeds_to_{side}_m.nii.gz").data
        assert counts[TRUTH.data == label].sum() > 0.8 * counts.sum()


def test_the_seed_to_voxel_matrix_sums_to_the_streamline_count_map(cli, tmp_path):
    few = np.zeros(FAN.grid().data.shape, bool)
    few[3, 3, 2:5] = True
    seeds = save_image(FAN.grid().with_data(few), tmp_path / "few.nii")
    out = tmp_path / "out"
    assert cli("track", "fit", out, "--seeds", seeds, "--streamlines", 50, "--omatrix2")[0] == 0
    matrix = sparse.load_npz(out / "matrix2.npz")
    voxels = pd.read_csv(out / "matrix2_columns.tsv", sep="\t")[["i", "j", "k"]].to_numpy(int)
    assert (matrix.shape[0], matrix.max()) == (3, 50)
    paths = load_image(out / "paths.nii.gz").data
    assert matrix.sum(axis=0).tolist() == paths[tuple(voxels.T)].tolist()
    cli("track", "fit", out, *TRACK[:2], "--streamlines", 5, "--target2", "b.nii.gz")
    assert sparse.load_npz(out / "matrix2.npz").shape == (SEEDS.data.sum(), TARGETS[1].data.sum())


def test_the_pathway_to_each_target_lies_in_its_sector(cli, tmp_path):
    assert cli("track", "fit", tmp_path, *TRACK, "--target-paths")[0] == 0
    for number, name in enumerate("abc", 1):
        paths = load_image(tmp_path / f"paths_to_{name}.nii.gz")
        sector = FAN.sector(paths.grid.points()) == number
        assert paths.grid.matches(SEEDS.grid)
        assert paths.data[sector].sum() > 0.7 * paths.data.sum() > 0


def test_nan_in_a_bedpostx_folder_changes_nothing(cli, tmp_path):
    brain = FAN.grid().with_data(FAN.radius(FAN.grid().grid.points()) < 45)
    fit = tmp_path / "fsl"
    mask = save_image(brain, tmp_path / "brain.nii")
    cli("fit", "dwi.nii.gz", fit, "--mask", mask, "--bedpostx")
    cli("track", fit, tmp_path / "before", *TRACK)
    for path in [*fit.glob("mean_*"), *fit.glob("merged_*")]:
        image = nib.load(path)
        data = image.get_fdata()
        data[~brain.data] = data[0, 0, 0] = np.nan
        nib.save(nib.Nifti1Image(data, image.affine), path)
    assert cli("track", fit, tmp_path / "after", *TRACK)[0] == 0
    assert counts(tmp_path / "after") == counts(tmp_path / "before")
    assert np.isfinite(load_field(fit).maps["diffusivity"]).all()


def test_qsipreps_bvec_is_read_along_the_voxel_axes(cli, tmp_path):
    scan = FAN.scan()
    stem = tmp_path / "sub-01_space-ACPC_desc-preproc_dwi"
    dwi = write_scan(Scan(reoriented(scan.image, "LPS"), scan.gradients), stem)
    np.savetxt(f"{stem}.bvec", (scan.gradients.bvecs * [-1, -1, 1]).T)
    assert "is QSIPrep's" in cli("fit", dwi, tmp_path / "fit", "--mask", "mask.nii.gz")[1]
    cli("track", tmp_path / "fit", tmp_path / "out", *TRACK)
    labels = load_image(tmp_path / "out/dseg.nii.gz").data[SEEDS.data]
    assert np.mean(labels == TRUTH.data[SEEDS.data]) > 0.93


def test_fit_warns_of_flipped_gradients_however_small_its_mask(real_data, cli, tmp_path):
    stem = real_data / "data/siemens_repeats/sub-01/dwi/sub-01_acq-ortho_dwi"
    np.savetxt(tmp_path / "bvec", np.loadtxt(f"{stem}.bvec") * [[1], [-1], [1]])
    mask = ["--mask", real_data / "reference/siemens_repeats_ortho/seeds.nii.gz"]
    fit = ["fit", f"{stem}.nii.gz", tmp_path / "fit", *mask]
    status, printed = cli(*fit, "--bvec", tmp_path / "bvec")
    assert (status, "negate y" in printed) == (0, True)
    assert "warning" not in cli(*fit)[1]


def test_cones_applies_the_b0_threshold(cli, tmp_path):
    np.savetxt(tmp_path / "bval", np.maximum(FAN.gradients.bvals, 150))
    np.savetxt(
        tmp_path / "bvec", np.where(FAN.gradients.unweighted, 3**-0.5, np.loadtxt("dwi.bvec"))
    )
    scans = [write_scan(FAN.scan(seed=n), tmp_path / f"dwi{n}") for n in range(3)]
    tables = ["--bval", tmp_path / "bval", "--bvec", tmp_path / "bvec", "--mask", "seeds.nii.gz"]
    assert cli("cones", *scans, tmp_path / "out", *tables)[0] == 2
    status, printed = cli("cones", *scans, tmp_path / "out", *tables, "--b0-threshold", 200)
    assert status == 0, printed
