"""``fit`` and ``track`` against FSL 6.0's bedpostx and probtrackx2, on the same real scans."""

import numpy as np
import pytest

from dti_connect import load_image, load_mask
from dti_connect.cli.main import main
from tests.phantoms import degrees_between

TARGETS = ["prefrontal", "premotor", "motor", "somatosensory", "parietal", "occipital", "temporal"]
SCANS = {
    "siemens_2mm": "siemens_2mm/sub-01/dwi/sub-01_dwi.nii.gz",
    "siemens_repeats_ortho": "siemens_repeats/sub-01/dwi/sub-01_acq-ortho_dwi.nii.gz",
}


def values(folder, name, mask):
    return load_image(folder / f"{name}.nii.gz").data[mask.data]


def counts_in(folder, seeds):
    return np.stack([values(folder, f"seeds_to_{target}", seeds) for target in TARGETS], axis=1)


def run_track(fit, reference, out):
    masks = ["--seeds", "seeds", "--stop", "stop", "--targets", *TARGETS]
    files = [word if word.startswith("--") else f"{reference / word}.nii.gz" for word in masks]
    assert main(["track", str(fit), str(out), "--paths", *files]) == 0


@pytest.fixture(scope="module", params=SCANS)
def fitted(request, real_data, tmp_path_factory):
    reference = real_data / "reference" / request.param
    out = tmp_path_factory.mktemp("fit")
    dwi = real_data / "data" / SCANS[request.param]
    assert (
        main(["fit", str(dwi), str(out), "--bedpostx", "--mask", str(reference / "mask.nii.gz")])
        == 0
    )
    return reference, out


def test_the_ball_and_stick_posterior_agrees_with_bedpostx(fitted):
    reference, ours = fitted
    theirs = reference / "bedpostX"
    fraction = load_image(theirs / "mean_f1samples.nii.gz")
    white = fraction.with_data(fraction.data > 0.3)
    dyads, fractions, dispersions = (
        [values(folder, name, white) for folder in (ours, theirs)]
        for name in ("dyads1", "mean_f1samples", "dyads1_dispersion")
    )
    assert np.median(degrees_between(*dyads)) <= 2.5
    assert np.abs(fractions[0] - fractions[1]).mean() <= 0.02
    assert np.median(dispersions[0]) == pytest.approx(np.median(dispersions[1]), rel=0.25)


def test_the_labels_agree_with_probtrackx2(fitted, tmp_path):
    reference, fit = fitted
    run_track(fit, reference, tmp_path)
    seeds = load_mask(reference / "seeds.nii.gz")
    theirs = counts_in(reference, seeds)
    connected = theirs.sum(axis=1) >= 100
    assert np.mean((values(tmp_path, "dseg", seeds) == theirs.argmax(axis=1) + 1)[connected]) >= 0.9


def test_tracking_fsls_own_samples_gives_its_counts(real_data, tmp_path):
    reference = real_data / "reference/siemens_repeats_ortho"
    run_track(reference / "bedpostX", reference, tmp_path)
    seeds = load_mask(reference / "seeds.nii.gz")
    ours = counts_in(tmp_path, seeds)
    theirs = counts_in(reference, seeds)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] >= 0.99
    totals = theirs.sum(axis=0)
    assert (
        np.abs(ours.sum(axis=0) - totals) <= np.maximum(0.1 * totals, 2 * np.sqrt(2 * totals))
    ).all()
    paths = load_image(tmp_path / "paths.nii.gz"), load_image(reference / "fdt_paths.nii.gz")
    assert np.corrcoef(*(image.data.ravel() for image in paths))[0, 1] >= 0.99
