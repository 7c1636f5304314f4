"""``dti-connect overlap``, on images small enough to work out the Jaccard index by hand."""

import json

import numpy as np
import pytest

from dti_connect import Image, save_image
from tests.phantoms import TWO_MM, reoriented

A, B = (np.reshape(values, (3, 2, 1)) for values in ([5, 5, 5, 9, 0, 0], [5, 5, 9, 9, 9, 0]))


def save_images(folder, *arrays):
    """Save the arrays as images, the last in another axis order, and return their paths."""
    images = [Image(array, TWO_MM) for array in arrays]
    images[-1] = reoriented(images[-1], "PLS")
    return [save_image(image, folder / f"{n}.nii.gz") for n, image in enumerate(images)]


@pytest.mark.parametrize("fuzzy", [False, True])
def test_json(fuzzy, cli, tmp_path):
    arrays = [np.equal.outer(labels, [5, 9]) for labels in (A, B)] if fuzzy else (A, B)
    flags = ["--json", "--fuzzy"] if fuzzy else ["--json"]
    status, printed = cli("overlap", *save_images(tmp_path, *arrays), *flags)
    report = json.loads(printed)
    assert status == 0
    assert report["tao"] == pytest.approx({"unweighted": 0.5, "inverse_volume": 1.3 / 2.7})
    assert report["obl"]["2" if fuzzy else "9"]["unweighted"] == pytest.approx(1 / 3)
    assert report["obp"][0]["unweighted"] == 0.5


def test_text_and_empty_images(cli, tmp_path):
    assert "TAO 0.500 unweighted, 0.481 by" in cli("overlap", *save_images(tmp_path, A, B))[1]
    printed = cli("overlap", *save_images(tmp_path, 0 * A, 0 * B), "--json")[1]
    assert json.loads(printed)["tao"]["unweighted"] is None


@pytest.mark.parametrize(
    ("arrays", "flags", "message"),
    [
        ([A], [], "at least two"),
        ([A, B], ["--fuzzy"], "probabilities lie in 0 to 1"),
        ([A / 10, B / 10], [], "whole numbers"),
        ([np.ones((3, 2, 1, 2))] * 2, [], "add --fuzzy"),
        (
            [np.ones((3, 2, 1, 2)), np.ones((3, 2, 1, 3))],
            ["--fuzzy"],
            "3 volumes, but the first image has 2",
        ),
    ],
)
def test_bad_input(arrays, flags, message, cli, tmp_path):
    status, printed = cli("overlap", *save_images(tmp_path, *arrays), *flags)
    assert status == 2
    assert message in printed
