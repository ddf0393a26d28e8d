"""The package works as users get it: from a wheel or a git URL, run from another folder."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_it_installs_and_designs(route, tmp_path):
    source, site, pip = tmp_path / "source", tmp_path / "site", [sys.executable, "-m", "pip"]
    shutil.copytree(
        ROOT / "polyobs", source / "polyobs", ignore=shutil.ignore_patterns("__pycache__", "*.so")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    if route == "wheel":
        run(*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, source)
        (package,) = tmp_path.glob("*.whl")
    else:
        identity = [
            "-c",
            "user.name=test",
            "-c",
            "user.email=test@example.invalid",
            "-c",
            "commit.gpgsign=false",
        ]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "test"]):
            run("git", *command, cwd=source)
        package = f"git+{source.as_uri()}"
    run(*pip, "install", "--no-deps", "--target", site, package)

    there = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert str(site) in run(sys.executable, "-c", "import polyobs; print(polyobs.__file__)", **there)
    assert (site / "polyobs" / "py.typed").exists()
    assert (site / "polyobs" / "examples" / "winding.csv").exists()
    assert list((site / "polyobs" / "tracking").glob("_kernel.*"))
    run(site / "bin" / "polyobs", "design", "dorea-pimenta", "-o", "d.json", **there)
    assert (
        max(
            json.loads(run(sys.executable, "-m", "polyobs", "verify", "d.json", "--json", **there))[
                "peak_bound"
            ]
        )
        < 3.54
    )
