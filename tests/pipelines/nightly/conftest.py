import shutil

import pytest

from tests.pipelines.nightly.desk import HISTORY, deliver, update_store


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """A folder of daily files, and the store of one undisturbed run on it."""
    root = tmp_path_factory.mktemp("unbroken")
    deliver(HISTORY, root / "quotes")
    update_store(root / "quotes", root / "store")
    return root


@pytest.fixture
def quotes(unbroken, tmp_path):
    return shutil.copytree(unbroken / "quotes", tmp_path / "quotes")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "store"
