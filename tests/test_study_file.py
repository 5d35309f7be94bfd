import datetime as dt

import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings

import ptsjax
from ptsjax.inputs.study_file import check_keys, read_toml
from tests import helpers
from tests.test_probe_files import CLEAN, SPLICES, mutated


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("lanes", "lane", 'study.toml, movement "a": unknown key "lane". Did you mean "lanes"?'),
        ("green_start", "greenstart", 'Did you mean "green_start"?'),
        ("lanes = 2", "", 'movement "a": lanes is missing'),
        ("lanes = 2", "lanes = 0", "lanes is '0'"),
        ("lanes = 2", "lanes = 2\njam_spacing_m = nan", "jam_spacing_m"),
        ("green = 35", "green = 95", "the cycle only 90 s"),
        ("end = 14400", "end = -1", "end must come after start"),
        ("end = 14400", "end = 9e7", "past the limit of 400 days"),
        ("start = 0", 'timezone = "America/Detriot"', 'Did you mean "America/Detroit"?'),
        ("start = 0", "version = 2", "up to version 1"),
        ("probes.csv", "gone.csv", 'no file matches "gone.csv"'),
        ("probes.csv", "C:\\data\\p.csv", "single quotes"),
    ],
)
def test_mistakes_are_named(old, new, cause, tmp_path):
    path = helpers.write_study(tmp_path, CLEAN)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ptsjax.InputError) as refusal:
        ptsjax.load_study(path)
    assert cause in str(refusal.value)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_study_files_as_people_save_them(encoding, tmp_path):
    path = helpers.write_study(tmp_path, CLEAN)
    path.write_bytes(
        path.read_text().replace('"a"', '"Straße"').replace("\n", "\r\n").encode(encoding)
    )
    assert ptsjax.load_study(path).movements[0].id == "Straße"


@settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(splices=SPLICES)
def test_a_mutated_study_opens_or_is_refused_by_name(splices, tmp_path):
    path = helpers.write_study(tmp_path, CLEAN[:50])
    path.write_bytes(mutated(path.read_bytes(), splices))
    try:
        assert len(ptsjax.load_study(path).load(0)) == 1
    except ptsjax.InputError as refusal:
        assert "study.toml" in str(refusal)


def test_periods_follow_the_local_clock_with_their_own_plans_from_a_csv(tmp_path):
    (tmp_path / "movements.csv").write_text(
        "ID;Period;Lanes;Cycle;Green "
        "start;Green;Yellow\na;am;2;100;10;40;3,5\na;night;2;60;5;20;3\n"
    )
    periods = [
        {"name": "am", "start": "7:00", "end": "9:00", "days": ["weekdays"], "each_day": True},
        {"name": "night", "start": "22:00", "end": "05:00"},
    ]
    study = ptsjax.make_study(
        CLEAN.clear(),
        [],
        movements=str(tmp_path / "movements.csv"),
        period=periods,
        timezone="America/Detroit",
        start=dt.date(2024, 3, 8),
        end=dt.date(2024, 3, 12),
    )
    friday, monday, night = study.load(0)
    assert [each.period for each in (friday, monday, night)] == [
        "am 2024-03-08",
        "am 2024-03-11",
        "night",
    ]
    assert monday.windows[0, 0] - friday.windows[0, 0] == 71 * 3600  # the clocks went forward
    assert night.hours == 4 * 7 - 1
    assert (monday.cycles.typical, night.cycles.typical) == ((56.5, 100), (37, 60))


def test_each_day_is_estimated_apart_and_days_share_a_period():
    frames = [
        helpers.probes(seed=day).with_columns(pl.col("time") + 86400 * day) for day in range(2)
    ]
    keys = {"end": 2 * 86400, "period": [{"name": "early", "end": "04:00"}]}
    apart, together = (
        ptsjax.estimate(helpers.study(pl.concat(frames), each_day=each, **keys)).estimates
        for each in (True, False)
    )
    assert apart["period"].to_list() == ["early day 1", "early day 2"]
    alone = helpers.base_results().estimates.row(0, named=True)
    assert apart["probes"][0] == alone["probes"]
    # A period's name seeds its draws, so the two agree to their Monte Carlo error.
    width = alone["volume_high"] - alone["volume_low"]
    assert apart["volume_vph"][0] == pytest.approx(alone["volume_vph"], abs=width / 10)
    assert (together["hours"].item(), together["probes"].item()) == (8, apart["probes"].sum())
    assert (
        apart["volume_vph"].min() - 5
        < together["volume_vph"].item()
        < apart["volume_vph"].max() + 5
    )


@pytest.mark.parametrize(
    "path", sorted((helpers.ROOT / "configs").glob("*.toml")), ids=lambda path: path.name
)
def test_the_example_studies_are_valid(path):
    assert check_keys(read_toml(path), path.parent, path.name)[1]
