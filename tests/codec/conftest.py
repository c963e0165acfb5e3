"""Fixtures for the codec tests."""

import os
import subprocess
import sys

import pytest

from gradcode.codec import get

CODECS = {
    "rotated": get("rotated"),
    "qsgd": get("qsgd"),
    "qsgd-bucketed": get("qsgd", bucket=100),
    "sign": get("sign"),
    "none": get("none"),
}


@pytest.fixture(params=CODECS, scope="session")
def codec(request):
    return CODECS[request.param]


@pytest.fixture
def python(tmp_path):
    """Run a new interpreter with an empty kernel cache of its own, and return what it prints."""

    def run(*arguments, **variables):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")} | variables
        command = [sys.executable, *arguments]
        done = subprocess.run(command, env=environment, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    return run
