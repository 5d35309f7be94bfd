"""The commands, their files and their exit statuses."""

import base64
import json
import os
import re
import signal
import subprocess
import sys
from html.parser import HTMLParser
from time import sleep

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.files import claim, safe_name
from tests import helpers

NASTY = ["<script>alert(1)</script>", "$x^$", "../a", "=1+1"]


@pytest.fixture
def main(monkeypatch, capsys):
    return lambda *arguments: helpers.main(monkeypatch, capsys, *arguments)


def test_simulate_then_estimate_grid_check_and_sufficiency(main, tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    assert main("simulate", "--hours", 4, "--volume", 600, "--out", tmp_path)[0] == 0
    status, printed, _ = main("estimate", study, "--out", out, "--no-report", "--level", 0.99)
    assert (status, printed) == (0, "")
    table = pl.read_csv(out / "estimates.csv")
    assert (
        ",".join(table.columns)
        == "movement,period,status,probes,hours,volume_vph,volume_low,volume_high,"
        "penetration,penetration_low,penetration_high,method,message,lane_group,basis"
    )
    assert (
        table["volume_low"][0]
        < pl.read_csv(tmp_path / "truth.csv")["volume_vph"][0]
        < table["volume_high"][0]
    )
    assert pl.read_csv(out / "queues.csv").columns == [
        "movement",
        "green_start",
        "queue",
        "queue_low",
        "queue_high",
    ]
    run = json.loads((out / "run.json").read_text())
    assert (run["format_version"], run["settings"]["level"], run["seed"]) == (1, 0.99, 0)
    assert not (out / "report.html").exists()

    assert main("grid", study, "--movement", "movement-1", "--size", 50, "--out", out)[0] == 0
    arrays = np.load(out / "grid.npz")
    assert arrays["posterior"].shape == (50, 50) and (out / "grid.png").read_bytes().startswith(
        b"\x89PNG"
    )
    assert arrays["mode"][0] == pytest.approx(table["volume_vph"][0], rel=0.015)

    status, printed, _ = main("check", study, "--out", out)
    assert (
        status == 0
        and "crossing on red: 0%" in printed
        and f"probes: {table['probes'][0]}" in printed
    )
    assert (out / "check-movement-1.png").exists()

    assert main("sufficiency", study, "--target", 6, "--out", out)[0] == 0
    assert pl.read_csv(out / "hours_needed.csv")["hours_needed"][0] > 4


class Tags(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_a_failed_movement_gives_status_3(main, tmp_path, monkeypatch):
    monkeypatch.setattr("ptsjax.report.html.MOST_DETAILED", 1)
    pl.concat(helpers.probes().with_columns(movement=pl.lit(name)) for name in NASTY[:3]).write_csv(
        tmp_path / "probes.csv"
    )
    movements = "".join(
        f"[[movement]]\nid = '{name}'\nlanes = 2\nsignal = {helpers.PLAN}\n" for name in NASTY
    )
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(f'trajectories = "probes.csv"\nstart = 0\nend = 14400\n{movements}')
    assert main("estimate", study, "--out", out, "--detail", NASTY[0])[0] == 3
    page = Tags((out / "report.html").read_text())
    assert "script" not in [tag for tag, _ in page.tags] and all(
        name in page.text for name in NASTY
    )
    assert page.text.index(NASTY[3]) < page.text.index(NASTY[0])  # the failed one comes first
    [picture] = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert base64.b64decode(picture.split(",")[1]).startswith(b"\x89PNG")
    assert "2 more estimates" in page.text and not re.search(
        r"https?://", (out / "report.html").read_text()
    )
    assert pl.read_csv(out / "estimates.csv")["movement"].to_list() == [*NASTY[:3], "'=1+1"]
    assert main("grid", study, "--movement", "$x^$", "--size", 20, "--out", out)[0] == 0
    assert main("check", study, "--movement", "../a", "--out", out)[0] == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "probes.csv", "study.toml"]

    assert main("estimate", study, "--out", out, "--no-report")[0] == 3
    assert not (out / "report.html").exists() and (out / "grid.png").exists()


def test_file_names_are_safe_and_distinct():
    names = [safe_name(label) for label in (*NASTY, "a", "A", "a/", "con", "..", "x" * 500)]
    assert len({name.lower() for name in names}) == len(names)
    assert all(re.fullmatch(r"[\w~-]{1,60}", name) and name != "con" for name in names)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--level", 95], "level is 95"),
        (["--bins", "a"], "--bins"),
        (["--detail", "b"], 'no movement "b"'),
        (["--device", "cpu:9"], "only"),
        (["--device", "gpu"], "no GPU"),
    ],
)
def test_a_refusal_gives_status_2_and_writes_nothing(options, cause, main, tmp_path):
    import jax

    if "gpu" in options and jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    status, _, message = main(
        "estimate", helpers.write_study(tmp_path), "--out", tmp_path / "out", *options
    )
    assert status == 2 and cause in message and "Traceback" not in message
    assert not (tmp_path / "out").exists()


def test_a_second_run_into_one_folder_is_refused(main, tmp_path):
    with claim(tmp_path / "out"):
        status, _, message = main(
            "estimate", helpers.write_study(tmp_path), "--out", tmp_path / "out"
        )
    assert status == 2 and "another ptsjax run" in message


def test_green_starts_are_on_the_inputs_clock():
    stamps = (pl.col("time") * 1000 + 1709640000_000).cast(pl.Int64)
    window = {
        "start": "2024-03-05T07:00:00",
        "end": "2024-03-05T11:00:00",
        "timezone": "America/Detroit",
    }
    # Rounding alone can change which draws a sampler keeps, so the modes are compared.
    mode = helpers.row(helpers.study(), method="laplace")["volume_vph"]
    for time, first in (
        (stamps, 1709640052_000),
        (stamps.cast(pl.Datetime("ms", "UTC")), "2024-03-05T07:00:52.000-05:00"),
    ):
        study = helpers.study(helpers.probes().with_columns(time=time), **window)
        results = ptsjax.estimate(study, method="laplace")
        assert results.queues["green_start"][0] == first
        assert results.estimates["volume_vph"][0] == pytest.approx(mode, rel=1e-3)


@pytest.mark.parametrize(
    "name",
    [
        "time_space",
        "joint_posterior",
        "arrival_profile",
        "stop_positions",
        "queue_cycles",
        "pts_diagram",
    ],
)
@pytest.mark.parametrize("model", ["calibrated", "paper"])
def test_each_figure_draws_with_units(name, model):
    from matplotlib.figure import Figure

    ax = Figure().subplots()
    getattr(ptsjax.figures, name)(ax, helpers.base_results(model).fit())
    assert ax.has_data() and ax.get_xlabel().endswith(")") and ax.get_ylabel().endswith(")")


def test_importing_changes_no_global_setting():
    script = (
        "import os, jax; before = (dict(jax.config.values), dict(os.environ)); import ptsjax;"
        "[getattr(ptsjax, name) for name in ptsjax.__all__];"
        "assert all(jax.config.values[key] == value for key, value in before[0].items());"
        "assert {key for key in os.environ if key.startswith(('JAX', 'XLA'))} <= set(before[1])"
    )
    clean = {key: value for key, value in os.environ.items() if not key.startswith(("JAX", "XLA"))}
    assert subprocess.run([sys.executable, "-c", script], env=clean).returncode == 0


def test_a_ctrl_c_that_python_drops_still_stops_the_command(monkeypatch, capsys):
    class Collected:
        def __del__(self):
            raise KeyboardInterrupt

    def run_demo(out):
        Collected()
        for _ in range(500):
            sleep(0.01)
        return 0

    monkeypatch.setattr("ptsjax.commands.demo.run_demo", run_demo)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert helpers.main(monkeypatch, capsys, "demo")[0] == 130
    finally:
        signal.signal(signal.SIGINT, handler)
