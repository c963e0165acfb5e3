import os
from pathlib import Path

import pytest
from cluster import TESTS, Cluster


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.close()


@pytest.fixture(scope="session")
def data():
    """The folder of a public data set; docs/development.md says where they come from."""
    folder = Path(os.environ.get("GRADCODE_TEST_DATA", TESTS.parent / "data")).resolve()

    def find(name):
        if not (folder / name).is_dir():
            (pytest.fail if os.environ.get("GRADCODE_REQUIRE_DATA") else pytest.skip)(
                f"{name} is not in {folder}"
            )
        return folder / name

    return find
