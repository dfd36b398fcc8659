"""The wheel, built from the repository's git URL and used away from the checkout."""

import os
import subprocess
import sys
from pathlib import Path

from tests.support.processes import give_up, tool

ROOT = Path(__file__).parents[1]


def test_it_holds_every_file_and_its_command_runs_elsewhere(tmp_path):
    if not (ROOT / ".git").exists():
        give_up("This is not a git checkout")
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*install, "--target", tmp_path / "site", f"git+{ROOT.as_uri()}"], check=True)
    listing = [tool("git"), "ls-tree", "-r", "--name-only", "HEAD", "geonorm_dask"]
    files = subprocess.check_output(listing, cwd=ROOT, text=True).split()
    assert len(files) > 100
    assert [name for name in files if not (tmp_path / "site" / name).is_file()] == []
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, tmp_path / "site/bin/geonorm", "instrument", "msu-gs"]
    assert "[scan]" in subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
