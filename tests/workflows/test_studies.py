"""The scripts in workflows/, on the small cohort."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib import colormaps
from matplotlib.colors import to_rgba_array
from PIL import Image as Pillow

from dti_connect import load_image, save_image
from dti_connect.anatomy.zones import PALETTE
from dti_connect.io.config import flattened
from dti_connect.simulate.cohort import CohortDesign, simulate_cohort
from tests.small_study import CONFIG

pytestmark = [pytest.mark.slow, pytest.mark.long]
SCRIPTS = Path(__file__).parents[2] / "workflows"


def pixels_of(path):
    return np.asarray(Pillow.open(path).convert("RGB"))


def where_drawn(path, colours):
    """Return the (row, column) of each pixel that has one of these Matplotlib colours."""
    wanted = np.rint(255 * to_rgba_array(colours)[:, :3]).astype(int)
    codes = pixels_of(path).astype(int) @ [65536, 256, 1]
    return np.argwhere(np.isin(codes, wanted @ [65536, 256, 1]))


def shows_a_map(path):
    """Return whether the left two thirds, which hold no colour bar, have a map in viridis."""
    viridis = colormaps["viridis"](np.arange(256), bytes=True) / 255
    columns = where_drawn(path, viridis)[:, 1]
    return (columns < 2 / 3 * pixels_of(path).shape[1]).sum() > 300


def script(name, *arguments):
    done = subprocess.run(
        [sys.executable, SCRIPTS / f"{name}.py", *arguments],
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def run_study(study, tmp_path_factory):
    out = tmp_path_factory.mktemp("studies")
    small = flattened(tomllib.loads(CONFIG))
    small |= {
        f"anatomy.{key}": study / small[f"anatomy.{key}"]
        for key in ("template", "labels", "label_names")
    }

    def run(name, n_figures, *more):
        changes = [f"{key}={value}".replace("False", "false") for key, value in small.items()]
        script(
            name,
            out,
            "--bids",
            study / "bids",
            "--participant-label",
            "01",
            "--set",
            *changes,
            *more,
        )
        assert len(list((out / name).glob("*.png"))) == n_figures
        return out / name

    return run


def table(folder, name):
    return pd.read_csv(folder / f"{name}.tsv", sep="\t")


def test_behrens2003(run_study):
    folder = run_study("behrens2003", 5)
    volumes = table(folder, "volumes").set_index("name")["mean"]
    assert len(volumes) == 14
    assert 10_000 < volumes.sum() < 20_000  # two thalami
    for name in ("fig3_parcels", "fig4_capsule", "fig7_thresholds", "fig8_people"):
        prefrontal = where_drawn(folder / f"{name}.png", PALETTE[:1])
        parietal_and_occipital = where_drawn(folder / f"{name}.png", PALETTE[4:6])
        assert prefrontal[:, 0].mean() + 10 < parietal_and_occipital[:, 0].mean()  # anterior is up
    assert shows_a_map(folder / "fig5_zones.png")


def test_traynor2010(run_study):
    folder = run_study("traynor2010", 2, "repeats.count=2")
    reseeded = table(folder, "table13_hard_overlap").query("design == 'reseeded'")
    assert reseeded.tao_unweighted.between(0.6, 0.999).tolist() == [True] * 2
    assert len(where_drawn(folder / "overlap_by_label.png", PALETTE[:1])) > 1000
    assert len(where_drawn(folder / "agreement.png", PALETTE[:1])) > 300


def test_parker2003(run_study):
    folder = run_study("parker2003", 3)
    assert table(folder, "table1_eigenvalues").lambda1.iloc[-1] == pytest.approx(1773, abs=1)
    curve = where_drawn(folder / "fig3_calibration.png", PALETTE[:1])
    leftmost, rightmost = curve[[curve[:, 1].argmin(), curve[:, 1].argmax()]]
    assert leftmost[0] + 50 < rightmost[0]  # the deflection falls as FA rises


def test_poupon1999(run_study):
    folder = run_study("poupon1999", 2)
    census = table(folder, "fig4_census")
    assert census.pathological.iloc[1] < census.pathological.iloc[-1]
    assert shows_a_map(folder / "fig5_propagation.png")


def test_behrens2004(run_study):
    folder = run_study("behrens2004", 5)
    assert table(folder, "table4_1_simulated_cones").mean_deviation.max() < 0.2
    for name in ("fig4_3_cones", "ch6_population_maps", "fig7_10_clusters"):
        assert shows_a_map(folder / f"{name}.png")


def test_patients(study, tmp_path):
    small = {"rescanned": 0, "without_t1w": 6, "voxel_mm": 4, "directions": 12, "unweighted": 1}
    simulate_cohort(tmp_path / "bids", CohortDesign(people=6, patients=3, severity=0.6, **small))
    script("patients", tmp_path, "--bids", tmp_path / "bids", "--config", study / "small.toml")
    effects = pd.read_csv(next(tmp_path.glob("patients/*/group/*_comparison.tsv")), sep="\t")
    for measure in ("path_fa", "common_fa"):
        rows = effects[effects.measure == measure].set_index("name")
        assert rows.effect.idxmin() == "L_motor"
        assert rows.effect_high["L_motor"] < 0
    # Three against three cannot be significant, so every bar is grey and none is red.
    assert len(where_drawn(tmp_path / "patients/effects.png", ["#999999"])) > 2000
    assert not len(where_drawn(tmp_path / "patients/effects.png", ["#d55e00"]))


def test_a_graph_of_ones_own(study, tmp_path):
    [dwi] = study.glob("bids/sub-01/*/dwi/*.nii.gz")
    regions = load_image(next(study.glob("out/sub-01/anat/*Targets_dseg.nii.gz")))
    masks = [
        save_image(regions.with_data(regions.data == n), tmp_path / f"{n}.nii.gz") for n in (15, 1)
    ]
    shares = re.findall(r": ([\d.]+)%$", script("own_graph", dwi, *masks, tmp_path), re.MULTILINE)
    assert [10 < float(share) < 90 for share in shares] == [True, True]
