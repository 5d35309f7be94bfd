"""What release 64e6504 wrote, in tests/released/v1, still opens."""

import json
import shutil

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax import files
from ptsjax.batch.checkpoint import Checkpoint
from tests import helpers

V1 = helpers.ROOT / "tests" / "released" / "v1"
ANSWERS = json.loads((V1 / "answers.json").read_text())


def test_its_study_gives_the_same_numbers_under_the_papers_model():
    found = helpers.row(V1 / "study.toml", model="paper", arrivals="uniform")
    # One of its points claims a standstill between two steps at full speed, and is not believed.
    for name, value in ANSWERS["paper"]["estimate"].items():
        assert found[name] == (pytest.approx(value, rel=3e-3) if type(value) is float else value)


def test_its_checkpoint_is_computed_again_and_its_results_are_replaced_whole(
    tmp_path, monkeypatch, capsys
):
    out = shutil.copytree(V1 / "results", tmp_path / "out")
    [stored] = shutil.copytree(V1 / "checkpoint", out / files.WORK / "checkpoint").iterdir()
    assert Checkpoint.load(stored) is None
    command = ("estimate", V1 / "study.toml", "--out", out, "--no-report")
    assert helpers.main(monkeypatch, capsys, *command)[0] == 0
    assert not list(out.glob("draws/*.nc"))
    old, new = (json.loads((folder / "run.json").read_text()) for folder in (V1 / "results", out))
    assert new["work"]["resumed"] == 0 and new["format_version"] == old["format_version"]
    assert old.keys() <= new.keys() and old["movements"][0].keys() <= new["movements"][0].keys()
    assert old["movements"][0]["constants"].keys() <= new["movements"][0]["constants"].keys()
    for name in ("estimates.csv", "queues.csv", "measures.csv"):
        before, after = (pl.read_csv(folder / name) for folder in (V1 / "results", out))
        assert after.columns[: before.width] == before.columns and len(after) >= len(before)


def test_its_draws_open():
    import arviz

    draws = arviz.from_netcdf(V1 / "results" / "draws" / "a.nc").posterior["volume_vph"]
    stated = pl.read_csv(V1 / "results" / "estimates.csv")["volume_vph"].item()
    assert float(draws.median()) == pytest.approx(stated, rel=0.01)


@pytest.mark.parametrize(("model", "vehicles"), [("paper", 1e-3), ("calibrated", 0.25)])
def test_its_streams_give_the_same_queues_and_carry_on(model, vehicles, tmp_path):
    def mean_queue(stream, time):
        return (queue := stream.queue(time).point[0]) @ np.arange(len(queue))

    stream = ptsjax.QueueStream.load(V1 / f"stream-{model}.json")
    found = [mean_queue(stream, time) for time in ANSWERS[model]["times"]]
    np.testing.assert_allclose(found, ANSWERS[model]["mean_queue"], atol=vehicles)
    for cycle in range(26, 34):
        for offset, state in ((0, "red"), (52, "green"), (87, "yellow")):
            stream.add_signal(90 * cycle + offset, state)
    stream.save(tmp_path / "again.json")
    again = ptsjax.QueueStream.load(tmp_path / "again.json")
    assert 8 < mean_queue(again, 90 * 33 + 50) == mean_queue(stream, 90 * 33 + 50) < 11


def test_a_stream_of_a_later_version_is_refused(tmp_path):
    (tmp_path / "stream.json").write_text('{"version": 3}')
    with pytest.raises(ptsjax.InputError, match="its version is 3"):
        ptsjax.QueueStream.load(tmp_path / "stream.json")
