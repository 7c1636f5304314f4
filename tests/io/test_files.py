import json
import os
import tempfile

import pytest

from dti_connect import InputError
from dti_connect.io.files import atomic_path, ensure_scratch_space, result_folder


def fail_while_writing(manager, name=""):
    with manager as partial:
        (partial / name).write_text("half")
        raise OSError(28, "No space left on device")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "x.txt").write_text("old")
    with pytest.raises(OSError, match=r"No space.*x\.txt"):
        fail_while_writing(atomic_path(tmp_path / "x.txt"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"x.txt": "old"}


def write_result(folder, *names, inputs=()):
    with result_folder(folder, "run.json", {}, inputs) as staging:
        for name in names:
            (staging / name).write_text("result")


def test_a_result_replaces_the_earlier_one_and_nothing_else(tmp_path):
    (tmp_path / "notes").write_text("mine")
    write_result(tmp_path, "a", "b")
    with pytest.raises(OSError, match="No space"):
        fail_while_writing(result_folder(tmp_path, "run.json", {}), "a")
    assert (tmp_path / "a").read_text() == "result"
    write_result(tmp_path, "b", "c")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["b", "c", "notes", "run.json"]
    assert json.loads((tmp_path / "run.json").read_text())["Files"] == ["b", "c"]


def test_an_input_is_never_overwritten(tmp_path):
    (tmp_path / "mask").write_text("mine")
    with pytest.raises(InputError, match="is an input"):
        write_result(tmp_path, "mask", inputs=[tmp_path / "mask"])
    assert (tmp_path / "mask").read_text() == "mine"


def test_with_no_writable_home_or_tmp_scratch_files_go_to_the_work_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path / "absent")})
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))  # Python's last resort
    ensure_scratch_space(tmp_path / "work")
    assert os.environ["TMPDIR"] == tempfile.gettempdir() == str(tmp_path / "work")
    assert os.environ["MPLCONFIGDIR"].startswith(str(tmp_path / "work"))
