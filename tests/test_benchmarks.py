"""A small version of every study. Nothing here is timed: the speed benchmarks check their peers'
values.
"""

import runpy
import sys

import jax
import pytest


def small(name, monkeypatch, capsys, tmp_path):
    """The rows of the tables that it prints, by their first cell."""
    monkeypatch.setattr(sys, "argv", [name, "--small", "--workers", "1"])
    for module in ("traffic", "harness", "fleet"):
        monkeypatch.setattr(f"benchmarks.{module}.CACHE", tmp_path)
    before = {
        key: jax.config.values[key] for key in ("jax_enable_x64", "jax_enable_compilation_cache")
    }
    try:
        with jax.numpy_rank_promotion("allow"):
            runpy.run_module(f"benchmarks.{name}", run_name="__main__")
    finally:
        for key, value in before.items():
            jax.config.update(key, value)
    rows = [
        line.strip("| ").split(" | ")
        for line in capsys.readouterr().out.splitlines()
        if line.startswith("|")
    ]
    return {row[0]: row[1:] for row in rows}


@pytest.mark.parametrize(
    ("name", "row", "column", "low", "high"),
    [
        ("paper_tables", "calibrated", 0, 0, 15),
        ("beyond", "one lane, 360 veh/h", 6, 0, 10),
        ("queues", "mean_delay_s", 2, 15, 23),
        ("sufficiency", "180 veh/h, from 3 h, target ±30%", 2, 20, 40),
        ("demand", "--demand, hours", 0, 0, 20),
        ("ranks", "volume_vph", 2, 50, 100),
        ("junction", "3", 1, 98, 100),
    ],
)
def test_accuracy_study(name, row, column, low, high, monkeypatch, capsys, tmp_path):
    assert low <= float(small(name, monkeypatch, capsys, tmp_path)[row][column]) <= high


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("speed", {"threaded Numba loop", "plain `vmap(scan)`", "50 x 50 heatmap, warm"}),
        ("nuts_speed", {"autodiff through the plain scan", "Numba forward-backward", "ptsjax"}),
        ("ratios", {"1 uniform, `--model paper`, cold", "`grid --model paper`, cold"}),
        ("device_work", {"descend", "all"}),
        ("reading", {"20,000"}),
    ],
)
def test_speed_benchmark_runs_to_its_table(name, rows, monkeypatch, capsys, tmp_path):
    assert rows <= small(name, monkeypatch, capsys, tmp_path).keys()
