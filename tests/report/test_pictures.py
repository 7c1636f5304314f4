"""The colour scale and the chart of head motion, which are drawn without Matplotlib."""

import io

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image as Pillow
from PIL import ImageColor

from dti_connect.anatomy.zones import PALETTE
from dti_connect.report.motion_chart import motion_chart
from dti_connect.report.viridis import viridis

SHADE = (238, 191, 153)  # the colour of a rejected volume, over white


def still_head(n_volumes):
    columns = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    row = dict.fromkeys(columns, "0") | {"lost_slice_indices": "n/a", "left_out": "0"}
    return [dict(row) for _ in range(n_volumes)]


def pixels_of(rows, colour):
    """Return the rows and the columns of the chart's pixels of this colour, outside its legend."""
    picture = np.array(Pillow.open(io.BytesIO(motion_chart(rows))), int)[:, :1020]
    return np.nonzero(np.abs(picture - colour).max(axis=2) <= 2)


def test_viridis_is_matplotlibs():
    values = np.append(np.linspace(-0.1, 1.1, 2000), [0, 1, np.nan]).astype(np.float32)
    expected = colormaps["viridis"](values.clip(0, 1))[:, :3]
    np.testing.assert_allclose(viridis(values), expected, atol=0.51 / 255)


@pytest.mark.parametrize(("column", "panel"), [("trans_x", 0), ("rot_x", 1)])
def test_a_movement_rises_in_its_own_panel_and_at_its_own_volume(column, panel):
    rows = still_head(11)
    rows[5][column] = "3"
    y, x = pixels_of(rows, ImageColor.getrgb(PALETTE[0]))
    assert y.min() < 20
    assert x[y.argmin()] == pytest.approx(294 + 511 * panel, abs=4)


def test_a_rejected_volume_is_shaded_among_the_outlier_slices():
    rows = still_head(11)
    rows[5]["lost_slice_indices"] = "0,7"
    assert len(pixels_of(rows, SHADE)[0]) < 100
    rows[5]["left_out"] = "1"
    _, x = pixels_of(rows, SHADE)
    assert len(x) > 1000
    assert np.median(x) == pytest.approx(889, abs=4)


@pytest.mark.parametrize("value", ["0", "nan", "1e6"])
def test_one_volume_of_any_motion_can_be_drawn(value):
    [row] = still_head(1)
    row |= {"trans_y": value, "lost_slice_indices": "0"}
    assert motion_chart([row]).startswith(b"\x89PNG")
