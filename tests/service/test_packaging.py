import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from cluster import TESTS, Witness

pytestmark = pytest.mark.slow

PIP = (sys.executable, "-m", "pip", "--quiet")
ALONE = ("--no-deps", "--no-build-isolation")


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    ignored = shutil.ignore_patterns(".*", "build", "data", "runs", "*.egg-info")
    source = shutil.copytree(TESTS.parent, folder / "source", ignore=ignored)
    subprocess.run([*PIP, "wheel", *ALONE, "--wheel-dir", folder, source], check=True)
    return next(folder.glob("*.whl"))


@pytest.mark.parametrize("kind", ["wheel", "git URL"])
def test_an_installed_copy_runs_the_demo_outside_the_checkout(kind, wheel, commit, cluster):
    site = cluster.folder / "site"
    package = wheel if kind == "wheel" else f"git+file://{TESTS.parent}@{commit('HEAD')}"
    subprocess.run([*PIP, "install", *ALONE, "--target", site, package], check=True)
    witness = Witness(cluster.folder / "witness", site)
    demo = cluster.run(
        site / "bin/gc-master", "demo", "--workers", "2", "--set", "train.rounds=60", env=witness.env
    )
    assert demo.wait() == 0
    assert float(demo.says(r"accuracy ([\d.]+)")[1]) > 0.8
    assert {"server", "worker"} <= witness.folders_from(site / "gradcode")


def test_the_wheel_holds_one_namespace_and_imports_from_anywhere(wheel, tmp_path):
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert {path.name.partition("-")[0] for path in (tmp_path / "site").iterdir()} == {"gradcode"}
    for name in os.listdir(tmp_path / "site/gradcode"):  # a user's own modules must not get in the way
        (tmp_path / "site" / f"{name}.py").write_text("raise ImportError")
    script = """
import importlib.util, pathlib
for path in pathlib.Path("gradcode").rglob("*.py"):
    if path.name == "ray_workers.py" and not importlib.util.find_spec("ray"):
        continue
    module = importlib.import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
    print(module.__file__)
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    assert "gradcode_pb2_grpc.py" in ran.stdout
    assert all(line.startswith(str(tmp_path)) for line in ran.stdout.splitlines())
