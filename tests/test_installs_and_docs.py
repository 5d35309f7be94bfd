"""What a newcomer does: install, run the demo, and follow the walk-through."""

import importlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig

import polars as pl
import pytest

from tests import helpers
from tests.helpers import ROOT


def install(source, folder):
    """Into a folder of its own, beside this environment's dependencies."""
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", folder, source],
        check=True,
    )
    return {
        path.relative_to(folder): path.read_bytes()
        for path in (folder / "ptsjax").rglob("*")
        if path.is_file() and path.suffix != ".pyc"
    }


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_the_wheel_and_a_git_url_install_and_run_the_demo(tmp_path):
    clone = tmp_path / "clone"
    shutil.copytree(ROOT / "ptsjax", clone / "ptsjax", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, clone)
    for step in (
        "init -q",
        "add -A",
        "-c user.name=test -c user.email=test@localhost commit -qm copy",
    ):
        subprocess.run(["git", *step.split()], cwd=clone, check=True)
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", tmp_path, clone], check=True
    )
    assert install(next(tmp_path.glob("*.whl")), tmp_path / "wheel") == install(
        f"git+{clone.as_uri()}", tmp_path / "git"
    )

    # -S leaves out the .pth file that points at the checkout.
    paths = os.pathsep.join([str(tmp_path / "wheel"), sysconfig.get_path("purelib")])
    done = subprocess.run(
        [sys.executable, "-S", tmp_path / "wheel" / "bin" / "ptsjax", "demo"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    out = tmp_path / "ptsjax-demo"
    table = pl.read_csv(out / "estimates.csv").join(pl.read_csv(out / "truth.csv"), on="movement")
    assert table["status"].to_list() == ["ok"] * 3
    assert table["counted_vph"].is_between(table["volume_low"], table["volume_high"]).all()
    assert (out / "report.html").read_text().count("<img") == 3 and "Simulated" in (
        out / "study.toml"
    ).read_text()


def test_the_walk_through(tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs" / "walk-through.md").read_text()
    monkeypatch.chdir(tmp_path)
    importlib.import_module("benchmarks.make_vendor_files").write_files(tmp_path)
    (tmp_path / "study.toml").write_text(re.search(r"```toml\n(.*?)```", page, re.S)[1])
    monkeypatch.setattr("ptsjax.report.html.MOST_DETAILED", 1)
    printed = ""
    for line in re.findall(r"^ptsjax (.*)", page, re.M):
        status, output, messages = helpers.main(monkeypatch, capsys, *shlex.split(line))
        assert status == 0, messages
        printed += output
    assert re.search(r"```text\n(.*?)```", page, re.S)[1] in printed
    table = pl.read_csv("results/estimates.csv")
    assert (table["volume_low"] < pl.Series([330, 150])).all() and (
        pl.Series([330, 150]) < table["volume_high"]
    ).all()
    assert "<img" in (tmp_path / "results" / "report.html").read_text()
