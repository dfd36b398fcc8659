"""The wheel, built from a git URL and used away from the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.processes import tool

ROOT = Path(__file__).parents[1]


def test_it_holds_every_file_and_its_command_runs_elsewhere(tmp_path):
    shutil.copytree(ROOT / "geonorm_dask", (copy := tmp_path / "repository") / "geonorm_dask")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    git = [
        tool("git"),
        "-C",
        copy,
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.org",
        "-c",
        "commit.gpgsign=false",
    ]
    for arguments in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--no-verify", "--message", "copy"]):
        subprocess.run([*git, *arguments], check=True)
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path / "site", f"git+{copy.as_uri()}"], check=True)
    files = subprocess.check_output([*git, "ls-files", "geonorm_dask"], text=True).split()
    assert len(files) > 100
    assert [name for name in files if not (tmp_path / "site" / name).is_file()] == []
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, tmp_path / "site/bin/geonorm", "instrument", "msu-gs"]
    assert "[scan]" in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
