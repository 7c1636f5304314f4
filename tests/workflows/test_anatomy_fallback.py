"""An unusable structural image gives way to the next anatomical reference, with a warning."""

import json
import shutil

import numpy as np
import pytest

from dti_connect import Image, save_image
from dti_connect.simulate.participant import SimulatedParticipant
from tests.small_study import differing, run

pytestmark = [pytest.mark.slow, pytest.mark.long]


def test_two_unusable_images_give_the_result_of_having_none(study, tmp_path):
    shutil.copytree(study, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("out"))
    rng = np.random.default_rng(0)
    out = tmp_path / "out"
    head = SimulatedParticipant.draw(rng).t1w(np.eye(4), rng, 3)
    for number, data in enumerate([head.data[20:], 0 * head.data[20:]], 1):
        name = f"bids/sub-01/ses-1/anat/sub-01_ses-1_run-{number}_T1w.nii.gz"
        save_image(Image(data, head.affine), tmp_path / name)

    first, second = (run(tmp_path, out, "participant", "--participant-label", "01") for _ in "12")
    assert "error" not in first
    assert "up to date already" in second
    assert not differing(out, study / "out")
    [sidecar] = out.glob("sub-01/ses-1/dwi/*custom*_dseg.json")
    recorded = " ".join(json.loads(sidecar.read_text())["Warnings"])
    for text in (first, second, recorded, (out / "sub-01.html").read_text()):
        assert "run-1_T1w.nii.gz, since its field of view cuts off" in text
        assert "it holds only zeros. The diffusion scan sub-01_ses-1 takes its place." in text
