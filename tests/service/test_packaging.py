import shutil
import subprocess
import sys
import zipfile

from cluster import TESTS


def test_the_wheel_holds_one_namespace_and_imports_from_anywhere(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(TESTS.parent, source, ignore=shutil.ignore_patterns(".*", "build", "runs", "*.egg-info"))
    build = [
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "--no-deps",
        "--no-build-isolation",
        "-q",
        "-w",
        tmp_path,
        source,
    ]
    subprocess.run(build, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert {path.name.partition("-")[0] for path in (tmp_path / "site").iterdir()} == {"gradcode"}
    for name in (
        "server",
        "worker",
        "proto",
        "common",
        "tasks",
    ):  # a user's own modules must not get in the way
        (tmp_path / "site" / f"{name}.py").write_text("raise ImportError")
    script = """
import importlib, pathlib
for path in pathlib.Path("gradcode").rglob("*.py"):
    module = importlib.import_module(".".join(path.with_suffix("").parts).removesuffix(".__init__"))
    print(module.__file__)
"""
    ran = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path / "site", capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stderr
    assert "gradcode_pb2_grpc.py" in ran.stdout
    assert all(line.startswith(str(tmp_path)) for line in ran.stdout.splitlines())
