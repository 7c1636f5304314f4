import os
from pathlib import Path

import pytest
from hypothesis import settings

from dti_connect.cli import terminal
from dti_connect.cli.main import main
from dti_connect.io.locks import locked
from dti_connect.kernels.dispatch import supported_levels
from tests import small_study

settings.register_profile(
    "repeatable", derandomize=True, deadline=None, max_examples=40, database=None
)
settings.load_profile("repeatable")


def pytest_collection_modifyitems(items):
    """Start the slow tests first, so that the others run beside them."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture(scope="session")
def real_data():
    """The folder that holds data/ and reference/; see docs/contributing.md."""
    if not os.environ.get("DTI_CONNECT_TEST_DATA"):
        pytest.skip("DTI_CONNECT_TEST_DATA is not set")
    return Path(os.environ["DTI_CONNECT_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """A small cohort, with both levels run into ``out``. The test processes share one."""
    base = tmp_path_factory.getbasetemp()
    root = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "our study's files"
    with locked(root / "lock"):
        if not (root / "out/group.html").exists():
            small_study.write_study(root)
            for level in ("participant", "group"):
                small_study.run(root, root / "out", level)
    return root


@pytest.fixture(params=supported_levels())
def simd_level(request, monkeypatch):
    monkeypatch.setenv("DTI_CONNECT_SIMD", request.param)
    return request.param


@pytest.fixture(autouse=True)
def _nothing_said_yet():
    terminal._said.clear()


@pytest.fixture
def cli(capsys):
    """Run the command in this process, and return its status and all that it printed."""

    def run(*arguments):
        terminal._said.clear()
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return run
