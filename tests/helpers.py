import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.job import examine
from ptsjax.movement import Movement
from ptsjax.simulate.newell import draw_traffic
from ptsjax.simulate.probes import Receiver, sample_probes
from ptsjax.simulate.scenario import Scenario

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"
needs_real_data = pytest.mark.skipif(
    not SHARED.exists(), reason="the real data in ../shared is absent"
)

BASE = Scenario(hours=4, warm_up_cycles=5)
MOVEMENT = {"id": "a", "lanes": 2, "signal": BASE.plan}
STUDY = """trajectories = "probes.csv"
{top}
[[movement]]
id = "a"
lanes = 2
signal = {signal}
"""
PLAN = "{ cycle = 90, green_start = 52, green = 35, yellow = 3 }"


@cache
def traffic(scenario=BASE, seed=0, binary=False):
    return draw_traffic(scenario, seed, binary)


def probes(scenario=BASE, seed=0, binary=False, **receiver):
    return sample_probes(
        traffic(scenario, seed, binary), Receiver(**receiver), np.random.default_rng(seed + 1000)
    )


def study(frame=None, scenario=BASE, movement=None, **keys):
    own = {"id": "a", "lanes": scenario.lanes, "signal": scenario.plan} | (movement or {})
    window = {"start": 0, "end": scenario.duration_s}
    return ptsjax.make_study(probes(scenario) if frame is None else frame, own, **window | keys)


def fleet(frames, movements=None, scenario=BASE, **keys):
    """A study of several movements, from a frame for each name."""
    table = pl.concat(frame.with_columns(movement=pl.lit(name)) for name, frame in frames.items())
    listed = [MOVEMENT | {"id": name} | (movements or {}).get(name, {}) for name in frames]
    return ptsjax.make_study(table, listed, **{"start": 0, "end": scenario.duration_s} | keys)


def findings(source):
    """What is warned of before any fit, for a movement or a study's first."""
    result = Estimate("a", "all")
    examine(source if isinstance(source, Movement) else source.load(0)[0], result)
    return result.message


def row(source, **options):
    return ptsjax.estimate(source, **options).estimates.row(0, named=True)


@cache
def base_results(model="calibrated"):
    return ptsjax.estimate(study(), model=model)


def write_study(folder, content=None, top="start = 0\nend = 14400", signal=PLAN, name="probes.csv"):
    """`content` is the probe file: bytes, text or a frame."""
    content = probes() if content is None else content
    content = content.write_csv() if isinstance(content, pl.DataFrame) else content
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    path = folder / "study.toml"
    path.write_text(
        STUDY.format(top=top, signal=signal).replace("probes.csv", name), encoding="utf-8"
    )
    return path


def command(*arguments, **options):
    line = [sys.executable, "-m", "ptsjax", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, timeout=400, **options)


def main(monkeypatch, capsys, *arguments):
    """The command in this process, which is quicker. Returns its status, output and messages."""
    from ptsjax import cli

    monkeypatch.setattr(sys, "argv", ["ptsjax", *map(str, arguments)])
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    with pytest.raises(SystemExit) as stopped:
        cli.main()
    return stopped.value.code, *capsys.readouterr()
