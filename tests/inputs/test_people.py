import pytest

from dti_connect import InputError
from dti_connect.inputs.people import read_exclusions, read_people, split_by


@pytest.mark.parametrize(
    ("row", "message"),
    [("Total\t2", "no participant_id"), ("\tyears", "no participant_id"), ("01\t3", "twice")],
)
def test_rows_that_are_no_person(row, message, tmp_path):
    (tmp_path / "participants.tsv").write_text(f"participant_id\tage\nsub-01\t30\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_people(tmp_path / "participants.tsv")


def test_groups_that_would_share_a_name_are_refused():
    people = {"sub-1": {"dose": "1.5"}, "sub-2": {"dose": "15"}, "sub-3": {"dose": "n/a"}}
    assert split_by("dose", people, ["sub-1", "sub-3"], "table") == {"dose15": ["sub-1"]}
    with pytest.raises(InputError, match="atlases of one name"):
        split_by("dose", people, list(people), "table")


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
        read_people(tmp_path / "participants.tsv")
