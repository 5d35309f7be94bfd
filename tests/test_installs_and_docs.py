"""What a newcomer does: install, run the demo, and follow the walk-through."""

import importlib
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import time

import polars as pl
import pytest

from ptsjax.inference.calls import Progress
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
    check_the_demo_town(out / "district", done.stderr)


def check_the_demo_town(folder, messages):
    truth = pl.read_csv(folder / "truth.csv").with_columns(
        movement=pl.format("{}, {} {}", "intersection", "approach", "turn")
    )
    table = pl.read_csv(folder / "results" / "estimates.csv")
    assert set(truth.filter(pl.col("counted_vph") > 40)["movement"]) <= set(table["movement"])
    assert set(table["movement"]) <= set(truth["movement"])
    table = table.join(truth, on="movement")
    assert table["counted_vph"].is_between(table["volume_low"], table["volume_high"]).mean() >= 0.9
    assert table["volume_vph"].sum() == pytest.approx(truth["counted_vph"].sum(), rel=0.12)
    ranking = pl.read_csv(folder / "results" / "ranking.csv")
    assert (len(ranking), ranking["intersection"][0]) == (4, "Market Street at Mill Road")
    assert "OpenStreetMap" not in (folder / "results" / "report.html").read_text("utf-8")
    assert "ptsjax discover ptsjax-demo/district/probes.parquet --network" in messages
    # Another size would be compiled apart, and the first run would take half as long again.
    sample, town = (
        {each["queue_states"] for each in json.loads((run / "run.json").read_bytes())["movements"]}
        for run in (folder.parent, folder / "results")
    )
    assert town == sample


def test_the_demo_keeps_edits_and_stops_its_town_with_the_sample(tmp_path, monkeypatch, capsys):
    estimated, stopped = [], []

    def estimate_town(study, settings, runner, checkpoint, observer, source):
        estimated.append(len(study.movements))
        with pytest.raises(KeyboardInterrupt):
            for _ in range(1000):
                observer(Progress("Estimating", 0, 1))
                time.sleep(0.01)
        stopped.append(True)

    def interrupt_sample(*_, **__):
        while len(estimated) == len(stopped) and time.monotonic() < deadline:
            time.sleep(0.01)
        raise KeyboardInterrupt

    deadline = time.monotonic() + 60
    monkeypatch.setattr("ptsjax.commands.demo.estimate_study", estimate_town)
    monkeypatch.setattr("ptsjax.commands.demo.run_estimate", interrupt_sample)
    assert helpers.main(monkeypatch, capsys, "demo", "--out", tmp_path)[0] == 130
    table = tmp_path / "district" / "study" / "movements.csv"
    edits = {table: b"".join(table.read_bytes().splitlines(keepends=True)[:3])}
    for path in (tmp_path / "study.toml", tmp_path / "district" / "town.osm"):
        edits[path] = path.read_bytes() + b"\n"
    for path, content in edits.items():
        path.write_bytes(content)
    assert helpers.main(monkeypatch, capsys, "demo", "--out", tmp_path)[0] == 130
    assert {path: path.read_bytes() for path in edits} == edits
    assert estimated[0] > estimated[1] == 2 and stopped == [True, True]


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
