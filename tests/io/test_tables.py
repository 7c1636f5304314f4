import numpy as np
import pytest

from dti_connect import DataWarning, InputError
from dti_connect.io.tables import read_coordinates, read_table, write_table

ROWS = [
    {"participant_id": "sub-01", "site": "Z\u00fcrich"},
    {"participant_id": "sub-02", "site": ""},
]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("participant_id\tsite\nsub-01\tZ\u00fcrich\nsub-02\n", "utf-8"),
        ('"Participant_ID","site"\r\n"sub-01","Z\u00fcrich"\r\n,\r\nsub-02,\r\n', "utf-8-sig"),
        ("My cohort;;\r\n\r\nparticipant_id; site;\r\nsub-01 ; Z\u00fcrich;\r\nsub-02;;", "utf-16"),
    ],
)
def test_tables_as_spreadsheets_save_them(text, encoding, tmp_path):
    (tmp_path / "x.tsv").write_bytes(text.encode(encoding))
    assert read_table(tmp_path / "x.tsv", ["participant_id"]) == ROWS


def test_text_stays_text(tmp_path):
    row = {"=1+1": "@sum", "name": 'a\t"b"', "low": -1.5, "none": np.nan, "count": 2**40}
    path = write_table(tmp_path / "x.tsv", [row])
    assert path.read_text().startswith("'=1+1\tname\tlow\tnone\tcount\n'@sum\t")
    expected = {"=1+1": "@sum", "name": 'a "b"', "low": "-1.5", "none": "n/a", "count": str(2**40)}
    assert read_table(path, ["name"]) == [expected]


@pytest.mark.parametrize(
    "text", ["1.5 -2 3\n4 5 6", "peak;Z;X;Y\na;3;1,5;-2\nb;6;4;5", "# x y z\n1.5,-2,3\n4,5,6"]
)
def test_coordinates(text, tmp_path):
    (tmp_path / "x.txt").write_text(text)
    assert read_coordinates(tmp_path / "x.txt").tolist() == [[1.5, -2, 3], [4, 5, 6]]


def test_a_short_row_of_coordinates_is_refused_and_one_of_label_names_is_pointed_out(tmp_path):
    (tmp_path / "peaks.tsv").write_text("x\ty\tz\tt\n1\t2\t3\t4.5\n1\t3\t4.5\n")
    with pytest.raises(InputError, match="line 3: 3 values under 4 columns"):
        read_coordinates(tmp_path / "peaks.tsv")
    (tmp_path / "names.tsv").write_text("index\tname\themisphere\n16\tbrain stem\n")
    with pytest.warns(DataWarning, match="line 2: 2 values under 3 columns"):
        rows = read_table(tmp_path / "names.tsv", ["index"], allow_short_rows=True)
    assert rows == [{"index": "16", "name": "brain stem", "hemisphere": ""}]
