"""Signals as they really run, and as their files really come. The plan is the simulation's."""

import datetime as dt

import numpy as np
import polars as pl
import pytest

import ptsjax
from tests import helpers

PROBES = helpers.probes(interval_s=3).filter(pl.col("time").is_between(0, 7200))
GREENS = np.arange(-38, 7300, 90)
PHASE = [(0, 1), (35, 7), (35, 8), (38, 9), (38, 10), (40, 11)]
SHORT = [(0, 1), (10, 7), (10, 8), (13, 9), (13, 10), (15, 11)]
CROSS = [(at + 40 + 10 * (at > 0), code, 4) for at, code in PHASE]
COLOURS = [(0, 35, "green"), (35, 38, "yellow"), (38, 90, "red")]


def events(own, *others, number=2):
    """Each cycle's events, with a cross street's."""
    cycle = [*((at, code, number) for at, code in own), *others, *CROSS]
    return sorted((green + at, code, number) for green in GREENS for at, code, number in cycle)


def csv(header, rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)]).strip() + "\n"


def log(rows):
    return csv("TimeStamp,EventId,Parameter", rows)


def intervals(header, cycle=COLOURS):
    return csv(header, [(g + start, g + end, *rest) for g in GREENS for start, end, *rest in cycle])


def changes(header, cycle):
    return csv(header, [(green + at, *rest) for green in GREENS for at, *rest in cycle])


def load(folder, content, study=(), **keys):
    (folder / "signal.csv").write_text(content)
    signal = {"file": str(folder / "signal.csv"), **keys}
    return helpers.study(PROBES, end=7200, movement={"signal": signal}, **dict(study)).load(0)[0]


def assert_the_plan(movement, hours=2.0):
    cycles = movement.cycles[(movement.cycles.green > 100) & (movement.cycles.green < 7100)]
    whole = cycles[(cycles.red < cycles.green) & (cycles.green < cycles.end)]
    assert len(whole) > 0.8 * 39 * hours
    np.testing.assert_array_equal(whole.green % 90, 52)
    assert (whole.green - whole.red).max() == 52 and (whole.end - whole.green).max() == 38
    assert np.median(whole.end - whole.red) == 90
    assert movement.hours == pytest.approx(hours, abs=0.04)


OVERLAP = [(0, 61, 2), (30, 62, 2), (35, 63, 2), (38, 64, 2), (40, 65, 2)]
TIMELINE = [(0, 35, "Green", 2), (35, 38, "Yellow", 2), (38, 40, "Red", 2)]
TIMELINE += [(0, 7, "Ped Service", 2), (40, 85, "Green", 4), (3, 9, "Phase Wait", "")]
READ = {
    "an overlap": (log(events(SHORT, *OVERLAP)), {"overlap": "B"}),
    "an overlap that the study does not name": (log(events(SHORT, *OVERLAP)), {"phase": 2}),
    "a flashing arrow": (log(events(SHORT, (15, 32, 2), (35, 33, 2))), {"phase": 2}),
    "a flashing arrow by its own number": (
        log(events(SHORT, (15, 32, 3), (35, 33, 3), number=5)),
        {"phase": 5},
    ),
    "another phase's arrow with this number": (
        log(events(PHASE, (42, 32, 2), (85, 33, 2))),
        {"phase": 2},
    ),
    "a preamble and no header": (
        csv(
            "0:00:00,Intersection #,0031\n0:00:00,Phases in use:,2,4,6,8",
            [(dt.timedelta(seconds=int(at)), *rest) for at, *rest in events(PHASE) if at >= 0],
        ),
        {"device": 31, "phase": 2},
    ),
    "a timeline": (
        intervals("StartTime,EndTime,EventClass,EventValue", TIMELINE),
        {"phase": 2},
    ),
    "reds that are only the clearance": (
        intervals("from,to,colour", [row[:3] for row in TIMELINE[:3]]),
        {},
    ),
    "several signals and phases": (
        intervals(
            "start,end,state,Junction No.,Signal Group",
            [(0, 38, "G", "7.0", "Phase 2"), (40, 88, "G", 7, "Phase 4"), (9, 47, "G", 8, 2)],
        ),
        {"device": 7, "phase": 2},
    ),
    "a column named by key": (
        intervals("start,end,state,Stufe", [(0, 38, "G", 1), (40, 88, "G", 2)]),
        {"phase": 1, "columns": {"phase": "Stufe"}},
    ),
    "J2735 names, protected and then permitted": (
        changes(
            "time,eventState,signalGroup",
            [
                (0, "protected-Movement-Allowed", 2),
                (0, "stop-And-Remain", 4),
                (10, "PROTECTED_CLEARANCE", 2),
                (13, "caution-Conflicting-Traffic", 2),
                (35, "permissiveClearance", 2),
                (38, "stop-And-Remain", 2),
                (88, "pre-Movement", 2),
            ],
        ),
        {"phase": 2},
    ),
}


@pytest.mark.parametrize("kind", READ)
def test_the_true_cycles_are_read(kind, tmp_path):
    movement = load(tmp_path, READ[kind][0], **READ[kind][1])
    assert_the_plan(movement)
    found = helpers.findings(movement)
    assert "signal.overlap = 2" in found if "not name" in kind else not found


def outside(rows, start=1890, end=3690):
    return [row for row in rows if not start < row[0] < end]


DETECTORS = [(at, 82, 3) for at in range(0, 7200, 4)]
STOPPED = [*outside(events(PHASE)), *DETECTORS]
LISTED = [(green + at, name) for green in GREENS for at, _, name in COLOURS]
HALF_AN_HOUR = {
    "flash status": (log([*STOPPED, (1891, 173, 6), (3689, 173, 2)]), {"phase": 2}),
    "flash while phases are timed": (
        log([*events(PHASE), (1891, 173, 5), (3689, 173, 2)]),
        {"phase": 2},
    ),
    "a flash pattern whose end was lost": (log([*STOPPED, (1891, 131, 255)]), {"phase": 2}),
    "flash without a mark": (log(STOPPED), {"phase": 2}),
    "flash in a log of one phase": (log([row for row in STOPPED if row[2] != 4]), {}),
    "flash in words": (csv("time,state", [*outside(LISTED), (1891, "Flashing yellow")]), {}),
    "flash written as a red": (
        csv(
            "start,end,state",
            [*outside([(g + a, g + b, c) for g in GREENS for a, b, c in COLOURS], 1889)]
            + [(1890, 3690, "red")],
        ),
        {},
    ),
}


@pytest.mark.parametrize("kind", HALF_AN_HOUR)
def test_flash_is_never_red(kind, tmp_path):
    movement = load(tmp_path, HALF_AN_HOUR[kind][0], **HALF_AN_HOUR[kind][1])
    assert_the_plan(movement, 1.5)


def test_exclude_takes_the_long_red_with_it_where_no_probe_shows_it(tmp_path, monkeypatch):
    monkeypatch.setitem(globals(), "PROBES", PROBES.filter(~pl.col("time").is_between(1800, 3800)))
    keys = {"exclude": [[1900, 3680]], "find_outages": False}
    assert_the_plan(load(tmp_path, HALF_AN_HOUR["flash written as a red"][0], keys), 1.5)


@pytest.mark.parametrize("begins", [20, 36, 60])
@pytest.mark.parametrize("kind", ["log", "list"])
def test_lost_cycles_are_unknown_time(kind, begins, tmp_path):
    rows = events(PHASE) if kind == "log" else LISTED
    rows = [row for row in rows if (row[0] - GREENS[0] - begins) % 720 >= 90]
    movement = (
        load(tmp_path, log(rows), phase=2)
        if kind == "log"
        else load(tmp_path, csv("time,state", rows))
    )
    assert 1.5 < movement.hours < 1.77
    assert_the_plan(movement, movement.hours)
    assert "Cycles are missing" in helpers.findings(movement)


def test_a_phase_that_is_truly_skipped_keeps_its_long_reds(tmp_path, monkeypatch):
    calm = (pl.col("time") // 900 % 2 == 0).all().over("vehicle_id")
    monkeypatch.setitem(globals(), "PROBES", PROBES.filter(calm))
    rows = [(g, g + 38, "green") for g in GREENS if g // 900 % 2 == 0 or g // 90 % 2]
    assert load(tmp_path, csv("start,end,state", rows), {"find_outages": False}).hours > 1.95


@pytest.mark.parametrize("end", ["", "4e9", "86399", "-1"])
def test_an_open_last_interval_ends_the_table(end, tmp_path):
    rows = [(g + a, g + b, colour) for g in GREENS[1:41] for a, b, colour in COLOURS]
    movement = load(tmp_path, csv("start,end,state", [*rows[:-1], (rows[-1][0], end, "red")]))
    assert movement.windows.tolist() == [[52, 3600]]


GREENS_ONLY = intervals("start,end,state", [(0, 38, "green")])
REFUSED = {
    "no column holds the device": (GREENS_ONLY, {"device": 7}),
    "no column holds the phase": (csv("time,state", LISTED), {"phase": 2}),
    "no column holds the overlap": (GREENS_ONLY, {"overlap": 1}),
    "no overlap events": (log(events(PHASE)), {"overlap": 1}),
    "signal.link means nothing": (log(events(PHASE)), {"phase": 2, "link": 0}),
    "signal.device is not set": (READ["several signals and phases"][0], {"phase": 2}),
    "inside an earlier row. If the table lists several": (
        intervals("start,end,state,Knoten", [(0, 38, "green", 1), (9, 47, "green", 2)]),
        {},
    ),
    "has the time of another state": (
        changes("time,state,Stufe", [(0, "G", 1), (0, "R", 2), (38, "R", 1), (38, "G", 2)]),
        {},
    ),
    "yellow belongs to a fixed plan": (GREENS_ONLY, {"yellow": 3}),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_nothing_stated_is_ignored(cause, tmp_path):
    with pytest.raises(ptsjax.InputError, match=cause):
        load(tmp_path, REFUSED[cause][0], **REFUSED[cause][1])


def test_a_plan_restarts_at_the_stated_time():
    plan = {"cycle": 110, "green_start": "2024-07-01T09:00:30", "green": 40, "restarts": "03:00"}
    window = {"start": "2024-07-04T03:00:00", "end": "2024-07-04T04:00:00"}
    study = helpers.study(
        PROBES.clear(), movement={"signal": plan}, timezone="Asia/Tokyo", **window
    )
    greens = study.load(0)[0].cycles.green - study.start
    assert greens[greens > 0][:2].tolist() == [(6 * 3600 + 30) % 110, 180]


@pytest.mark.parametrize("day_s", [86400, 86400 - 86400 % 99])
def test_the_probes_tell_whether_a_plan_restarts(day_s):
    zero = dt.datetime(2024, 7, 1, 8, tzinfo=dt.UTC)
    days = [
        PROBES.select(
            pl.col("vehicle_id") + 10**6 * day,
            pl.col("time") * 1.1 + zero.timestamp() + day * day_s,
            "distance",
        )
        for day in range(2)
    ]
    plan = {"cycle": 99, "green_start": zero + dt.timedelta(seconds=57.2), "green": 41.8}
    study = helpers.study(pl.concat(days), movement={"signal": plan}, start=None, end=None)
    found = helpers.findings(study)
    assert 'signal.restarts = "00:00"' in found if day_s == 86400 else not found
    assert "on red" not in found
