import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from dti_connect import DataWarning, Image, InputError, load_scan, save_image
from dti_connect.io.gradients import Gradients, read_bvals_bvecs, read_gradient_table
from dti_connect.io.scans import Scan
from dti_connect.simulate.signal import spiral_gradients
from tests.phantoms import write_scan

LAS = np.diag([-2.0, 2, 2, 1])
CLEAN = spiral_gradients(12)
ROWS = CLEAN.bvecs.T * [[-1], [1], [1]]


def text(table, separator=" ", newline="\n", number="{:.6f}"):
    return "".join(
        separator.join(map(number.format, row)) + newline for row in np.atleast_2d(table)
    )


def read(folder, bvals=None, bvecs=None, encoding="utf-8", affine=LAS):
    (folder / "x.bval").write_bytes((bvals or text(CLEAN.bvals)).encode(encoding))
    (folder / "x.bvec").write_bytes((bvecs or text(ROWS)).encode(encoding))
    return read_bvals_bvecs(folder / "x.bval", folder / "x.bvec", affine)


def assert_clean(gradients):
    np.testing.assert_allclose(gradients.bvals, CLEAN.bvals)
    np.testing.assert_allclose(gradients.bvecs, CLEAN.bvecs, atol=2e-6)


@pytest.mark.parametrize(
    ("axes", "world"),
    [
        (np.diag([-2, 2, 2]), [-0.48, 0.6, 0.64]),
        (np.diag([2, 2, 2]), [-0.48, 0.6, 0.64]),
        (np.diag([-1, -2, 3]), [0.48, -0.6, 0.64]),
        ([[0, 0, -3], [-2, 0, 0], [0, 2, 0]], [-0.64, 0.48, 0.6]),
        (Rotation.from_euler("z", 90, degrees=True).as_matrix() * [-2, 2, 5], [-0.6, -0.48, 0.64]),
    ],
    ids=["LAS", "RAS", "LPS", "PSL", "turned"],
)
def test_the_bids_convention_by_hand(axes, world, tmp_path):
    affine = np.eye(4)
    affine[:3, :3] = axes
    gradients = read(tmp_path, "0 1000", "0 0.48\n0 0.6\n0 0.64", affine=affine)
    np.testing.assert_allclose(gradients.bvecs[1], world, atol=1e-9)


@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize(
    ("style", "encoding"),
    [
        ({"separator": "\t"}, "utf-8"),
        ({"separator": ","}, "utf-8-sig"),
        ({"separator": ", ", "newline": "\r\n"}, "utf-16"),
        ({"separator": ";", "newline": ";\r\n\r\n"}, "utf-16-le"),
        ({"separator": "   ", "newline": " \r", "number": "{:.7e}"}, "utf-16-be"),
    ],
)
def test_any_way_of_saving_reads_the_same(columns, style, encoding, tmp_path):
    bvals, bvecs = (CLEAN.bvals[:, None], ROWS.T) if columns else (CLEAN.bvals, ROWS)
    assert_clean(read(tmp_path, text(bvals, **style), text(bvecs, **style), encoding))


def test_decimal_commas(tmp_path):
    assert_clean(read(tmp_path, *(text(t, ";").replace(".", ",") for t in (CLEAN.bvals, ROWS))))


@pytest.mark.parametrize(("b0", "vector"), [(5, 0), (0, np.nan), (5, 0.577), (0, 1)])
def test_ways_of_writing_b0(b0, vector, tmp_path):
    bvals = CLEAN.bvals.copy()
    bvals[0] = b0
    rows = ROWS.copy()
    rows[:, 0] = vector
    assert_clean(read(tmp_path, text(bvals), text(rows)))


def test_vectors_slightly_off_unit_length(tmp_path):
    assert_clean(read(tmp_path, bvecs=text(ROWS * np.linspace(0.97, 1.03, 13))))


def test_b_in_seconds_per_square_metre(tmp_path):
    with pytest.warns(DataWarning, match="s/m"):
        assert_clean(read(tmp_path, text(CLEAN.bvals * 1e6)))


def test_scattered_b_values_are_kept_and_form_shells():
    bvals = np.array([0, 985, 1000, 1015, 1990, 2010, 2960, 3040.0])
    assert Gradients(bvals, np.zeros((8, 3))).shells == [1000, 2000, 3000]


def test_a_table_is_in_world_axes(tmp_path):
    (tmp_path / "x.b").write_text("# command_history: x\n" + text(np.c_[CLEAN.bvecs, CLEAN.bvals]))
    assert_clean(read_gradient_table(tmp_path / "x.b"))


@pytest.mark.parametrize(
    ("bvals", "bvecs", "message"),
    [
        (text(CLEAN.bvals[1:]), None, "12 b-values.*13 vectors"),
        (text(CLEAN.bvals / 1000), None, "largest b-value is 1,"),
        (text(CLEAN.bvals, number="{:,.0f}"), None, "thousands separator"),
        (text(-CLEAN.bvals), None, "b-value 2 is -1000"),
        (text(ROWS), None, "swapped"),
        ("0 1000 l000", None, "line 1: 'l000' is not a number"),
        (None, text(ROWS[:2]), "three rows or three columns"),
        (None, text(ROWS * 0.7), "vector 2 has length 0.7"),
        (None, text(ROWS[:2]) + "0 1\n", "line 3 has 2 values"),
        ("\n", None, "no numbers"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(bvals, bvecs, message, tmp_path):
    with pytest.raises(InputError, match=message) as error:
        read(tmp_path, bvals, bvecs)
    assert str(tmp_path) in str(error.value)


def scan_with(gradients):
    volumes = np.ones((2, 2, 2, 1), np.float32) * np.arange(len(gradients), dtype=np.float32)
    return Scan(Image(volumes, LAS), gradients)


def test_a_trace_volume_is_left_out(tmp_path):
    gradients = Gradients(np.append(CLEAN.bvals, 1000), np.r_[CLEAN.bvecs, [[0, 0, 0]]])
    with pytest.warns(DataWarning, match="volume 14"):
        scan = load_scan(write_scan(scan_with(gradients), tmp_path / "x"))
    assert_clean(scan.gradients)
    assert scan.image.data[0, 0, 0].tolist() == list(range(13))


@pytest.mark.parametrize(
    ("gradients", "message"),
    [
        (CLEAN[1:], "no b=0"),
        (CLEAN[np.array([0, 1, 2, 3, 4, 5, 1, 2, 3])], "5 distinct gradient directions"),
        (
            Gradients(CLEAN.bvals, np.c_[np.cos(range(13)), np.sin(range(13)), np.zeros(13)]),
            "plane",
        ),
    ],
)
def test_gradients_that_cannot_be_fitted(gradients, message, tmp_path):
    with pytest.raises(InputError, match=message):
        load_scan(write_scan(scan_with(gradients), tmp_path / "x"))


def test_counts_that_differ_are_both_given(tmp_path):
    dwi = write_scan(scan_with(CLEAN), tmp_path / "x")
    save_image(scan_with(CLEAN[:9]).image, dwi)
    with pytest.raises(InputError, match=r"x\.nii\.gz has 9 volumes.*x\.bval describes 13"):
        load_scan(dwi)
    (tmp_path / "x.bvec").unlink()
    with pytest.raises(FileNotFoundError, match=r"no \.bvec"):
        load_scan(dwi)


@pytest.mark.parametrize(
    ("low", "limit", "unweighted"),
    [
        ([65, 60, 55], None, 3),
        ([0, 60, 55], None, 1),
        ([0, 60, 155], 200, 3),
        ([45, 60, 80], 50, 1),
    ],
)
def test_which_volumes_are_unweighted(low, limit, unweighted, tmp_path):
    (tmp_path / "x.bval").write_text(text([*low, *CLEAN.bvals[1:]]))
    (tmp_path / "x.bvec").write_text(text(np.c_[np.full((3, 3), 3**-0.5), ROWS[:, 1:]]))
    found = read_bvals_bvecs(tmp_path / "x.bval", tmp_path / "x.bvec", LAS, limit)
    assert found.unweighted.sum() == unweighted


def test_vectors_scaled_as_well_as_the_b_values(tmp_path):
    lengths = np.where(np.arange(len(CLEAN)) % 2, 1, 0.5**0.5)
    with pytest.warns(DataWarning, match="only repeat the b-values"):
        found = read(tmp_path, text(CLEAN.bvals * lengths**2), text(ROWS * lengths))
    np.testing.assert_allclose(found.bvals, CLEAN.bvals * lengths**2)
    np.testing.assert_allclose(found.bvecs, CLEAN.bvecs, atol=2e-6)
    with pytest.raises(InputError, match="differ already"):
        read(tmp_path, text(CLEAN.bvals * lengths**2), text(ROWS * (2 - lengths)))
