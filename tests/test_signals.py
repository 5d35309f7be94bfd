import numpy as np
import polars as pl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ptsjax
from ptsjax.inputs.study import Unready
from tests import helpers
from tests.test_probe_files import CLEAN, SPLICES, mutated

STARTS = np.arange(52, 1900, 90)
TABLE = "start,end,state\n" + "".join(
    f"{g - 52},{g},red\n{g},{g + 35},green\n{g + 35},{g + 38},yellow\n" for g in STARTS
)
EVENTS = [
    (g + offset, code)
    for g in STARTS
    for offset, code in ((-52, 10), (-50, 11), (0, 1), (35, 7), (35, 8), (38, 9))
]
SUMO = (
    "<tlsStates>"
    + "".join(
        f'<tlsState time="{g + at}" id="C" state="r{letter}G"/>'
        for g in STARTS
        for at, letter in ((-52, "r"), (0, "G"), (35, "y"))
    )
    + "</tlsStates>"
)


def log(events):
    return "TimeStamp,DeviceId,EventId,Parameter\n" + "".join(
        f"{time},227,{code},2\n{time},227,1,4\n{time},5,1,2\n" for time, code in events
    )


def load(folder, content, **keys):
    (folder / "signal.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return helpers.study(
        CLEAN, end=1800, movement={"signal": {"file": str(folder / "signal.csv"), **keys}}
    ).load(0)[0]


def only(*states):
    return "\n".join(line for line in TABLE.splitlines() if line.endswith(("state", *states)))


KINDS = {
    "table": (TABLE, {}),
    "as Excel saves it": (
        ("Plan 3\r\n" + TABLE.replace(",", ";").upper().replace("\n", "\r\n")).encode("utf-16"),
        {},
    ),
    "unsorted and repeated": (
        "\n".join([TABLE.splitlines()[0], *TABLE.splitlines()[:0:-1] * 2]),
        {},
    ),
    "greens and yellows": (only("green", "yellow"), {}),
    "reds": (only("red"), {}),
    "reds without a state": (
        only("red").replace(",red", "").replace(",state", ""),
        {"lists": "red"},
    ),
    "log": (log(EVENTS), {"device": 227, "phase": 2}),
    "log, unsorted, without red clearance": (
        log([event for event in EVENTS[::-1] * 2 if event[1] < 10]),
        {"device": 227, "phase": 2},
    ),
    "log without a yellow's end": (
        log([event for event in EVENTS if event not in ((540, 9), (540, 10))]),
        {"device": 227, "phase": 2},
    ),
    "sumo": (SUMO, {"link": 1}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_signal_gives_the_same_cycles(kind, tmp_path):
    movement = load(tmp_path, KINDS[kind][0], **KINDS[kind][1])
    cycles = movement.cycles[1:19]
    np.testing.assert_array_equal(
        [cycles.red, cycles.green, cycles.end], STARTS[1:19] + np.array([[-52], [0], [38]])
    )
    assert movement.hours == pytest.approx(0.5, abs=0.015)


@pytest.mark.parametrize(
    ("content", "keys", "lost_s"),
    [
        (
            "\n".join(
                line for line in TABLE.splitlines() if not line.startswith(("540,", "592,", "627,"))
            ),
            {},
            90,
        ),
        (
            log([event for event in EVENTS if not 545 < event[0] < 1075]),
            {"device": 227, "phase": 2},
            535,
        ),
        (log([event for event in EVENTS if event != (592, 1)]), {"device": 227, "phase": 2}, 85),
    ],
    ids=["missing rows", "gap in a log", "missing green"],
)
def test_unknown_time_is_left_out_and_reported(content, keys, lost_s, tmp_path):
    movement = load(tmp_path, content, **keys)
    assert movement.hours * 3600 == pytest.approx(1800 - lost_s, abs=1)
    assert movement.inputs["hours_left_out"] == {
        "no signal data": pytest.approx(lost_s / 3600, abs=1e-3)
    }
    assert (movement.cycles.green - movement.cycles.red).max() <= 52


@pytest.mark.parametrize(
    ("content", "keys", "cause"),
    [
        (TABLE.replace("87,90,yellow", "87,90,blue"), {}, 'line 4: state "blue"'),
        (
            TABLE.replace("87,90,yellow", "60,90,yellow"),
            {},
            "line 4: start .* inside an earlier row",
        ),
        (log(EVENTS), {"phase": 2}, "signal.device is not set.*227, 5"),
        (log(EVENTS), {"device": 227, "phase": 8}, "no row matches the signal.phase"),
        (SUMO, {}, "signal.link"),
    ],
    ids=range(5),
)
def test_refusals(content, keys, cause, tmp_path):
    with pytest.raises(ptsjax.InputError, match=cause):
        load(tmp_path, content, **keys)


def test_time_of_day_plans_switch_by_the_local_clock():
    plans = [
        {"start": "00:00", "cycle": 60, "green_start": 10, "green": 20},
        {"start": "07:00", "cycle": 100, "green_start": 30, "green": 50},
    ]
    window = {
        "start": "2024-03-10T06:00:00",
        "end": "2024-03-10T08:00:00",
        "timezone": "America/Detroit",
    }
    [movement] = helpers.study(CLEAN.clear(), movement={"signal": {"plans": plans}}, **window).load(
        0
    )
    greens = movement.cycles.green - movement.windows[0, 0]
    assert greens[(greens > 3500) & (greens < 3800)].tolist() == [3550, 3630, 3730]


@settings(
    max_examples=150,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(kind=st.sampled_from(["table", "log", "sumo", "reds"]), splices=SPLICES)
def test_a_mutated_signal_gives_ordered_cycles_or_a_clear_error(kind, splices, tmp_path):
    try:
        movement = load(tmp_path, mutated(KINDS[kind][0].encode(), splices), **KINDS[kind][1])
    except ptsjax.InputError as refusal:
        assert "signal.csv" in str(refusal)
        return
    if not isinstance(movement, Unready):
        cycles = movement.cycles
        assert (
            np.diff(np.stack([cycles.red, cycles.green, cycles.yellow, cycles.end], axis=1).ravel())
            >= 0
        ).all()
        assert 0 < movement.hours <= 0.5


@helpers.needs_real_data
@pytest.mark.parametrize("phase", [2, 4, 6, 8])
def test_the_real_log_against_atspm(phase):
    atspm = pytest.importorskip("atspm", reason="the atspm package is not installed")
    path = helpers.SHARED / "odot-controller-log" / "events.parquet"
    processor = atspm.SignalDataProcessor(
        raw_data=str(path),
        bin_size=15,
        verbose=0,
        aggregations=[
            {"name": "has_data", "params": {"no_data_min": 5, "min_data_points": 3}},
            {
                "name": "timeline",
                "params": {"min_duration": 0, "cushion_time": 0, "maxtime": False},
            },
        ],
    )
    processor.load()
    processor.aggregate()
    query = (
        "select epoch(StartTime), epoch(EndTime) from timeline where EventClass = 'Green' and "
        f"EventValue = {phase} and IsValid"
    )
    theirs = {tuple(np.round(green, 1)) for green in processor.conn.sql(query).fetchall()}
    window = {"start": "2024-05-13T15:00:00", "end": "2024-05-13T18:00:00"}
    [movement] = helpers.study(
        CLEAN.clear(), movement={"signal": {"file": str(path), "phase": phase}}, **window
    ).load(0)
    shown = movement.cycles[movement.cycles.yellow > movement.cycles.green]
    ours = set(zip(shown.green.round(1), shown.yellow.round(1), strict=True))
    assert len(theirs) > 70 and len(theirs - ours) <= 1
    # atspm leaves out a green whose yellow the log lost. Ours lasts until its red.
    without_yellow = shown.green[shown.yellow == shown.end].round(1)
    assert len(ours - theirs) <= 2 and {start for start, _ in ours - theirs} <= set(without_yellow)
    assert 2.85 < movement.hours <= 3
    assert pl.Series(movement.cycles.green - movement.cycles.red).max() < 250
