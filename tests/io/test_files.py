import json

import pytest

from dti_connect import InputError
from dti_connect.io.files import atomic_path, result_folder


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
