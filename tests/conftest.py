import gc
import os
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from cluster import BIN, TESTS, Cluster

os.environ.setdefault("OMP_NUM_THREADS", "1")  # tests run side by side, and beside their own processes
# A shell's background job ignores SIGINT, and so would the programs that the tests interrupt.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """The libraries that the tests import stay for good. Each search of them for garbage takes 0.5 s."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def _lacking(reason):
    (pytest.fail if os.environ.get("GRADCODE_REQUIRE_ALL") else pytest.skip)(reason)


@pytest.fixture
def cluster(tmp_path):
    cluster = Cluster(tmp_path)
    yield cluster
    cluster.close()


@pytest.fixture
def fresh_cluster(tmp_path):
    """A cluster whose programs start from nothing, as a user's do, and are never forked."""
    cluster = Cluster(tmp_path, fresh=True)
    yield cluster
    cluster.close()


@pytest.fixture(scope="session")
def data():
    """The folder of a public data set; docs/development.md says where they come from."""
    folder = Path(os.environ.get("GRADCODE_TEST_DATA", TESTS.parent / "data")).resolve()
    return lambda name: folder / name if (folder / name).is_dir() else _lacking(f"{name} is not in {folder}")


@pytest.fixture(scope="session")
def tool():
    """The path of a program that the tests do not bring themselves. scripts/fetch-programs gets them."""
    path = os.pathsep.join([str(BIN), str(BIN.parent / "programs/bin"), os.environ["PATH"]])
    return lambda name: shutil.which(name, path=path) or _lacking(f"{name} is not installed")


@pytest.fixture(scope="session")
def commit(tool):
    """The full name of a commit of this checkout. A shallow clone or an unpacked archive may lack it."""

    def find(name):
        command = [tool("git"), "--git-dir", TESTS.parent / ".git", "rev-parse", "--verify", "--quiet"]
        found = subprocess.run([*command, f"{name}^{{commit}}"], capture_output=True, text=True)
        return found.stdout.strip() or _lacking(f"git finds no commit {name} in {TESTS.parent}")

    return find


@pytest.fixture(scope="session")
def hub():
    """The name of a model on the Hugging Face Hub, once it is known to be within reach."""

    def reach(name):
        from huggingface_hub import hf_hub_download

        try:
            hf_hub_download(name, "config.json")
        except Exception as error:
            _lacking(f"{name} cannot be fetched from the Hugging Face Hub: {error}")
        return name

    return reach
