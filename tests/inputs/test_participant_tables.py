import pytest

from dti_connect import InputError
from dti_connect.inputs.participant_tables import (
    read_exclusions,
    read_participant_table,
    read_sessions,
    session_tables,
    split_into_groups,
)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("Total\t2", "not a valid participant_id"),
        ("\tyears", "not a valid participant_id"),
        ("01\t3", "twice"),
    ],
)
def test_rows_that_are_no_participant(row, message, tmp_path):
    (tmp_path / "participants.tsv").write_text(f"participant_id\tage\nsub-01\t30\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_participant_table(tmp_path / "participants.tsv")


def test_groups_that_would_share_a_name_are_refused():
    participants = {"sub-1": {"dose": "1.5"}, "sub-2": {"dose": "15"}, "sub-3": {"dose": "n/a"}}
    assert split_into_groups("dose", participants, ["sub-1", "sub-3"], "table") == {
        "dose15": ["sub-1"]
    }
    with pytest.raises(InputError, match="atlases with the same file name"):
        split_into_groups("dose", participants, list(participants), "table")


@pytest.mark.parametrize(
    ("given", "names"), [("01,02", ["sub-01", "sub-02"]), ("sub-01/ses-2", ["sub-01_ses-2"])]
)
def test_exclusions_mean_what_they_say(given, names, tmp_path):
    assert read_exclusions([given]) == names
    (tmp_path / "out.tsv").write_text(
        "participant_id\tsession_id\nsub-01\tses-2\nsub-03, sub-04 moved"
    )
    assert read_exclusions([str(tmp_path / "out.tsv")]) == ["sub-01_ses-2", "sub-03", "sub-04"]
    with pytest.raises(InputError, match="Cannot exclude"):
        read_exclusions(["sub-01_ses1"])


def test_an_unclosed_quotation_mark_swallows_no_rows(tmp_path):
    (tmp_path / "participants.tsv").write_text('participant_id\tnote\nsub-01\t"a\nsub-02\tb\n')
    with pytest.raises(InputError, match="not closed"):
        read_participant_table(tmp_path / "participants.tsv")


def test_sessions_are_read_from_each_participant_and_from_the_root(tmp_path):
    (tmp_path / "sub-1").mkdir()
    (tmp_path / "sessions.tsv").write_text("participant_id\tsession_id\tdose\n1\tses-a\t5\n")
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id,age\na,30\nses-b,\n")
    assert read_sessions(session_tables(tmp_path, ["sub-1", "sub-2"])) == {
        ("sub-1", "ses-a"): {"dose": "5", "age": "30"},
        ("sub-1", "ses-b"): {"age": "n/a"},
    }
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\na\t30\nses-a\t31\n")
    with pytest.raises(InputError, match="lists ses-a twice"):
        read_sessions(session_tables(tmp_path, ["sub-1"]))


@pytest.mark.parametrize("delimiter", ["\t", ",", ";"])
def test_a_row_that_lacks_a_cell_is_named(delimiter, tmp_path):
    lines = ["participant_id age schooling", "sub-01 60 12", "sub-02 9", "sub-03 62 16"]
    (path := tmp_path / "participants.tsv").write_text("\n".join(lines).replace(" ", delimiter))
    with pytest.raises(InputError, match=r"participants.tsv, line 3: 2 values under 3 columns"):
        read_participant_table(path)
    (path := tmp_path / "sub-01_sessions.tsv").write_text("session_id\tage\tdose\nses-1\t5\n")
    with pytest.raises(InputError, match=r"sessions.tsv, line 2: 2 values under 3 columns"):
        read_sessions([path])


def test_a_missing_value_gets_no_atlas_however_it_is_spelled():
    participants = {f"sub-{n}": {"sex": sex} for n, sex in enumerate(["F", "-", "?", "N/A", "M"])}
    assert split_into_groups("sex", participants, list(participants), "table") == {
        "sexF": ["sub-0"],
        "sexM": ["sub-4"],
    }
