"""signal = "infer", against the greens that the simulated traffic really ran under."""

import datetime as dt
import re
from dataclasses import replace
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

import ptsjax
from ptsjax.errors import InputError
from ptsjax.fitting.summaries import lanes_error
from ptsjax.fitting.timing_advice import advise_plan
from ptsjax.inputs.junctions import find_junctions, relations
from ptsjax.model.priors import with_timing_doubt
from ptsjax.report.signal_tables import plans_table, signals_table
from ptsjax.report.tables import to_csv
from ptsjax.simulate.newell import draw_traffic
from ptsjax.simulate.probes import Receiver, sample_probes
from ptsjax.simulate.scenario import Scenario
from ptsjax.timing.cycle import strongest_cycle
from ptsjax.timing.junction import OPPOSITE, OTHER, RIVAL, SAME_APPROACH
from tests.helpers import BASE, MOVEMENT, SHARED, findings, fleet, needs_real_data, probes, study

INFER = {"signal": "infer"}
DETROIT = ZoneInfo("America/Detroit")


def greens(cycle, start, green, first=-1000, last=20_000):
    starts = np.arange(start - 40 * cycle, last, cycle)
    return [(each, each + green, each + green + 3) for each in starts[starts >= first]]


def driven(table, hours, seed=0, volume=400, penetration=0.1, **scenario):
    own = Scenario(volume, hours, lanes=1, warm_up_cycles=5, greens=tuple(table), **scenario)
    receiver = Receiver(penetration, interval_s=3, noise_m=2, drift_s=20)
    return sample_probes(draw_traffic(own, seed), receiver, np.random.default_rng(seed))


def junction(frames, hours, movements=None, **keys):
    table = pl.concat(frame.with_columns(movement=pl.lit(name)) for name, frame in frames.items())
    listed = [
        {"id": name, "lanes": 1, "intersection": "x"} | INFER | (movements or {}).get(name, {})
        for name in frames
    ]
    return ptsjax.make_study(table, listed, **{"start": 0, "end": 3600 * hours} | keys)


def plans(source):
    return plans_table(source, 0.95)


def covers(plan, start, green):
    middle = (start - plan["green_start_s"] + plan["cycle_s"] / 2) % plan["cycle_s"]
    start = plan["green_start_s"] + middle - plan["cycle_s"] / 2
    return (
        plan["green_start_low"] <= start <= plan["green_start_high"]
        and plan["green_low"] <= green <= plan["green_high"]
    )


@pytest.mark.parametrize("seed", range(6))
def test_any_fixed_plan_is_found(seed):
    rng = np.random.default_rng(seed)
    cycle = int(rng.integers(45, 180))
    start, green = rng.uniform(0, cycle), rng.uniform(0.35, 0.6) * cycle
    frame = driven(greens(cycle, start, green), 4, seed)
    [plan] = plans(junction({"a": frame.drop("speed") if seed % 2 else frame}, 4)).to_dicts()
    assert (plan["kind"], plan["cycle_s"]) == ("fixed", cycle)
    assert covers(plan, start, green)
    assert plan["green_high"] - plan["green_low"] < 16


@pytest.mark.parametrize("error_m", [-35, 20, 35])
def test_a_misplaced_stop_bar_neither_spoils_the_timing_nor_goes_unnoticed(error_m):
    frame = driven(greens(90, 20, 35), 4).with_columns(pl.col("distance") + error_m)
    source = junction({"a": frame}, 4)
    [plan] = plans(source).to_dicts()
    assert covers(plan, 20, 35)
    assert source.load(0)[0].inputs["stop_bar_moved_m"] == pytest.approx(error_m, abs=3)


def test_a_cycle_need_not_be_whole():
    [plan] = plans(junction({"a": driven(greens(87.4, 10, 40), 4)}, 4)).to_dicts()
    assert plan["cycle_low"] <= 87.4 <= plan["cycle_high"] < plan["cycle_low"] + 0.1


def test_three_plans_in_a_day():
    spans = ((80, 11, 38, -1000, 7200), (120, 70, 62, 7260, 14_400), (100, 25, 44, 14_460, 30_000))
    table = [each for span in spans for each in greens(*span)]
    found = plans(junction({"a": driven(table, 6, penetration=0.15)}, 6))
    assert found["cycle_s"].to_list() == [80, 120, 100]
    assert all(covers(plan, *span[1:3]) for plan, span in zip(found.to_dicts(), spans, strict=True))
    changes = [60 * int(each[:2]) + int(each[3:]) for each in found["start"]]
    assert changes == pytest.approx([0, 120, 240], abs=6)


def test_two_greens_in_a_cycle():
    table = sorted([*greens(110, 0, 17), *greens(110, 42, 25)])
    found = plans(junction({"a": driven(table, 4, penetration=0.2)}, 4)).sort("green_start_s")
    assert found["cycle_s"].to_list() == [110, 110]
    assert covers(found.row(0, named=True), 0, 17) and covers(found.row(1, named=True), 42, 25)


def test_rivals_show_the_end_of_a_green_that_no_probe_meets():
    main = driven(greens(90, 0, 45), 4, volume=500)
    stood = main.group_by("vehicle_id").agg(first=pl.min("time"), slowest=pl.min("speed"))
    # Only a platoon comes, late in the red.
    late = stood.filter((pl.col("first") + 18) % 90 > 75)
    frames = {
        "main": main.join(late, on="vehicle_id", how="semi"),
        "side": driven(greens(90, 50, 35), 4, seed=1),
    }
    ways = {
        "main": {"approach": "EB", "turn": "through"},
        "side": {"approach": "NB", "turn": "through"},
    }
    alone = plans(junction({"main": frames["main"]}, 4)).row(0, named=True)
    together = plans(junction(frames, 4, ways)).row(0, named=True)
    assert alone["green_high"] > together["green_high"] + 8
    assert together["green_s"] == pytest.approx(43, abs=5) and together["green_high"] < 53


def on_dates(days, plan_of, penetration):
    """Three hours of each day, under a controller that restarts its count at local midnight."""
    frames = []
    for number, day in enumerate(days):
        seven = dt.datetime.combine(day, dt.time(7), DETROIT).timestamp()
        cycle, start, green = plan_of(day)
        frame = driven(
            greens(cycle, (start - 7 * 3600) % cycle, green), 3, number, 400, penetration
        )
        frames.append(
            frame.with_columns(pl.col("time") + seven, pl.col("vehicle_id") + 10**5 * number)
        )
    window = {"start": str(days[0]), "end": str(days[-1] + dt.timedelta(1))}
    return junction({"a": pl.concat(frames)}, 0, timezone="America/Detroit", **window)


def test_days_share_evidence_across_a_change_of_the_clocks():
    days = [dt.date(2024, 3, 4) + dt.timedelta(each) for each in range(14)]
    source = on_dates(days, lambda day: (110, 30, 50), 0.003)
    [plan] = plans(source).filter(kind="fixed").to_dicts()
    assert (plan["cycle_s"], plan["counted_from"]) == (110, "midnight")
    assert covers(plan, 30, 50)
    assert plans(on_dates(days[:1], lambda day: (110, 30, 50), 0.003))["kind"].to_list() == ["none"]
    starts = signals_table(source).filter(state="green")["start"].to_numpy()
    for day in (days[0], days[-1]):
        true = dt.datetime.combine(day, dt.time(8, 0), DETROIT).timestamp() + (30 - 28_800) % 110
        assert np.abs(starts - true).min() < 4


def test_weekends_have_a_plan_of_their_own():
    days = [dt.date(2024, 5, 6) + dt.timedelta(each) for each in range(14)]
    source = on_dates(days, lambda day: (80, 5, 35) if day.weekday() > 4 else (110, 30, 50), 0.04)
    found = plans(source).filter(kind="fixed")
    assert dict(found.select("days", "cycle_s").rows()) == {
        "mon tue wed thu fri": 110,
        "sat sun": 80,
    }


def test_each_day_has_its_own_offset_where_the_clock_drifts():
    days = [dt.date(2024, 5, 6) + dt.timedelta(each) for each in range(4)]
    found = plans(on_dates(days, lambda day: (90, 23 * day.weekday(), 40), 0.08)).sort("days")
    assert found["days"].to_list() == list(map(str, days))
    assert all(covers(plan, 23 * day, 40) for day, plan in enumerate(found.to_dicts()))


def free_greens(seed, spread_s):
    lengths = 42 + np.random.default_rng(seed).uniform(-spread_s, spread_s, (400, 2))
    edges = np.cumsum(lengths).reshape(-1, 2) - 1000
    return [(start, end - 3, end) for start, end in edges.tolist()]


@pytest.mark.parametrize(("seed", "spread_s"), [(0, 15), (1, 15), (2, 8), (3, 8)])
def test_a_free_running_signal_gets_no_plan(seed, spread_s):
    source = junction({"a": driven(free_greens(seed, spread_s), 6, seed, penetration=0.2)}, 6)
    assert "fixed" not in plans(source)["kind"]
    assert signals_table(source).is_empty()
    assert "actuated" in findings(source)


def test_a_signal_that_barely_drifts_gets_a_plan_only_while_it_holds():
    table = free_greens(4, 5)
    source = junction({"a": driven(table, 6, 4, penetration=0.2)}, 6)
    found = signals_table(source).filter(state="green")["start"].to_numpy()
    errors = np.abs(found[:, None] - np.array(table)[:, 0]).min(axis=1)
    assert len(found) < 80 and np.mean(errors < 6) > 0.8
    assert "actuated" in findings(source)


def test_actuated_greens_keep_their_cycle():
    rng = np.random.default_rng(0)
    table = [(start - rng.uniform(0, 20), *rest) for start, *rest in greens(120, 50, 40)]
    source = junction({"a": driven(table, 4, penetration=0.2)}, 4)
    [plan] = plans(source).to_dicts()
    assert (plan["kind"], plan["cycle_s"]) == ("actuated", 120)
    assert plan["green_start_low"] < 35 and plan["green_start_high"] > 48
    assert "greens differ from cycle to cycle" in findings(source)


def test_without_times_the_probes_in_each_queue_give_the_volume():
    frame = driven(free_greens(0, 15), 8, penetration=0.2, volume=500)
    results = ptsjax.estimate(junction({"a": frame}, 8, jam_spacing_m=7.5))
    row = results.estimates.row(0, named=True)
    assert (row["status"], row["method"]) == ("warning", "pairs")
    assert row["volume_vph"] == pytest.approx(500, rel=0.2)
    assert results.queues.is_empty()
    stood = frame.group_by("vehicle_id").agg(waited=3 * (pl.col("speed") == 0).sum())
    assert dict(results.measures.select("measure", "estimate").rows()) == {
        "mean_delay_s": pytest.approx(stood["waited"].mean(), rel=0.1)
    }


def test_random_starts_show_no_cycle():
    rng = np.random.default_rng(0)
    odds = [strongest_cycle(list(rng.uniform(0, 28_800, (3, 60))))[1] for _ in range(20)]
    assert np.mean(np.array(odds) > 0) <= 0.15
    assert strongest_cycle([rng.integers(300, size=20) * 87 + rng.normal(0, 2, 20)])[0] == 87


@cache
def inferred_results():
    frame = probes(noise_m=2, drift_s=20)
    return frame, ptsjax.estimate(study(frame, movement=INFER | {"id": "=a"}))


def test_the_volume_follows_and_the_signals_serve_as_a_file(tmp_path):
    frame, results = inferred_results()
    row = results.estimates.row(0, named=True)
    assert row["status"] == "ok" and row["volume_low"] < BASE.volume_vph < row["volume_high"]
    results.write(tmp_path, report=False)
    assert (tmp_path / "plans.csv").read_bytes() == to_csv(results.plans)
    signal = {"file": str(tmp_path / "signals.csv")}
    [again] = study(frame, movement={"id": "=a", "signal": signal}).load(0)
    assert again.hours == pytest.approx(BASE.hours)
    assert again.cycles.green % 90 == pytest.approx(BASE.green_start + 2, abs=2)
    assert again.cycles.typical == pytest.approx((54, 90), abs=3)


def test_results_never_cost_the_study_its_signals_file(tmp_path):
    frame, results = inferred_results()
    results.write(tmp_path, report=False)
    path, stated = tmp_path / "signals.csv", {"file": str(tmp_path / "signals.csv")}
    before = path.read_bytes()
    ptsjax.estimate(study(frame, movement={"id": "=a", "signal": stated})).write(tmp_path, False)
    assert path.read_bytes() == before and (tmp_path / "plans.csv").exists()
    both = fleet({"=a": frame, "b": frame}, {"=a": {"signal": stated}, "b": INFER})
    ptsjax.estimate(both, pool=False).write(tmp_path, False)
    assert path.read_bytes() == before
    assert set(pl.read_csv(tmp_path / "signals-inferred.csv")["movement"]) == {"b"}


def test_a_users_file_is_set_aside_when_a_result_takes_its_name(tmp_path):
    results = inferred_results()[1]
    (tmp_path / "signals.csv").write_text("my timing sheet")
    results.write(tmp_path, report=False)
    results.write(tmp_path, report=False)
    (tmp_path / "estimates.csv").write_text("my notes")
    results.write(tmp_path, report=False)
    kept = {f"{each.parent.name}/{each.name}": each.read_text() for each in tmp_path.glob("rep*/*")}
    assert kept == {
        "replaced/signals.csv": "my timing sheet",
        "replaced-2/estimates.csv": "my notes",
    }
    assert (tmp_path / "signals.csv").read_bytes() == to_csv(results.signals)


@pytest.mark.parametrize("zone", [{}, {"timezone": "America/Detroit"}])
def test_the_timing_in_a_message_can_be_typed_into_the_table(tmp_path, zone):
    zero = 1_709_640_000
    frame = probes().with_columns(pl.col("time") + zero, movement=pl.lit("a"))

    def loaded(cycle, start, green):
        table = f"id,lanes,cycle,green_start,green,yellow\na,2,{cycle},{start},{green},3\n"
        (tmp_path / "m.csv").write_text(table + "b,1,90,52.5,35,3\n")
        return ptsjax.make_study(frame, [], movements=str(tmp_path / "m.csv"), **zone).load(0)[0]

    advice = advise_plan(loaded(100, 0, 35))
    assert "Their cycle is 90 s, not 100 s." in advice
    cycles = loaded(*re.findall(r"(?:cycle|green_start|green) = ([^,]+)", advice)).cycles
    assert (cycles.green - zero) % 90 == pytest.approx(BASE.green_start + 2, abs=2.5)


def test_a_period_of_absolute_times_says_that_it_lacks_a_zone():
    frame = probes().with_columns(pl.col("time") + 1_709_640_000)  # from noon, UTC
    hours = {"early": ("07:00", "09:00"), "late": ("12:00", "14:00")}
    periods = [{"name": name, "start": a, "end": b} for name, (a, b) in hours.items()]
    early, late = ptsjax.make_study(frame, MOVEMENT, period=periods).load(0)
    assert "UTC. Set timezone" in early.message and "taken as UTC" in findings(late)
    stated = ptsjax.make_study(frame, MOVEMENT, period=periods, timezone="UTC").load(0)[1]
    assert "UTC" not in findings(stated) + findings(ptsjax.make_study(frame, MOVEMENT))


def test_doubt_about_an_edge_widens_its_lost_time():
    fixed, beliefs = with_timing_doubt({"end_lost_time_s": 3.0, "jam_spacing_m": 7.0}, 1.5, 4.0)
    assert fixed == {"jam_spacing_m": 7.0}
    assert beliefs["start_lost_time_s"][1:3] == (2, 2.5)
    assert beliefs["end_lost_time_s"][1:3] == (3, 4)


def test_a_guessed_lane_count_widens_the_interval():
    frame, results = inferred_results()
    guessed = study(frame, movement=INFER | {"id": "=a", "lanes_guessed": True})
    both = results, ptsjax.estimate(guessed)
    rows = [each.estimates.row(0, named=True) for each in both]
    assert "is a guess" in rows[1]["message"] and "guess" not in (rows[0]["message"] or "")
    sure, unsure = (each.measures.filter(measure="volume_to_capacity") for each in both)
    assert unsure["low"][0] < sure["estimate"][0] * 2 / 3 < sure["low"][0]
    # One lane or three would give half the unseen vehicles, or half as many again.
    assert rows[1]["volume_low"] < 0.6 * BASE.volume_vph < rows[0]["volume_low"]
    assert rows[1]["volume_high"] > 1.45 * BASE.volume_vph > rows[0]["volume_high"]
    assert lanes_error(replace(guessed.load(0)[0], lanes_guessed=False)) == 0


@pytest.mark.parametrize("wrong", [{"cycle": 100}, {"green": 15}, {"green_start": 8}])
def test_a_contradicted_timing_gets_the_inferred_one(wrong):
    message = ptsjax.estimate(
        study(movement={"signal": BASE.plan | wrong}), model="paper"
    ).estimates["message"][0]
    keys = dict(each.split(" = ") for each in message.split("{ ")[1].split(" }")[0].split(", "))
    assert {name: float(value) for name, value in keys.items()} == pytest.approx(BASE.plan, abs=3.1)


def test_junctions_and_rivals_come_from_the_paths():
    def movement(name, *corners, east=0):
        path = [[1000 + x + east, y] for x, y in corners]
        return {"id": name, "lanes": 1, "path": path, "stop_bar": path[1]} | INFER

    movements = [
        movement("north", (2, -200), (2, -12), (2, 100)),
        movement("north right", (2, -200), (2, -12), (10, -2), (100, -2)),
        movement("south", (-2, 200), (-2, 12), (-2, -100)),
        movement("east", (-200, -2), (-12, -2), (100, -2)),
        movement("next", (-200, -2), (-12, -2), (100, -2), east=90),
    ]
    frame = pl.DataFrame({"vehicle_id": [1, 1], "time": [0, 9], "x": [1002, 1002], "y": [-90, 0]})
    source = ptsjax.make_study(frame, movements)
    assert find_junctions(source.movements, source.approaches) == [[0, 1, 2, 3], [4]]
    table = relations([0, 1, 2, 3], source.movements, source.approaches)
    assert table[0].tolist() == [SAME_APPROACH, SAME_APPROACH, OPPOSITE, RIVAL]
    assert table[1, 3] == OTHER  # it merges, and may do so on red


def test_a_table_takes_the_word_or_a_timing_typed_beside_it(tmp_path):
    probes().with_columns(movement=pl.lit("a")).write_csv(tmp_path / "probes.csv")
    (tmp_path / "study.toml").write_text('trajectories = "probes.csv"\nmovements = "m.csv"')
    head = "id,lanes,lanes_guessed,signal,cycle,green_start,green\n"
    (tmp_path / "m.csv").write_text(head + "a,2,TRUE,Infer,,,\nb,2,,infer,90,52,35\n")
    one, other = ptsjax.load_study(tmp_path / "study.toml").movements
    assert (one.infers, one.lanes_guessed, other.infers, other.signal.cycle) == (
        True,
        True,
        False,
        90,
    )
    (tmp_path / "m.csv").write_text(head + "a,2,,guess,,,\n")
    with pytest.raises(InputError, match=r'm.csv, line 2: signal is "guess"'):
        ptsjax.load_study(tmp_path / "study.toml")
    with pytest.raises(InputError, match=r'movement "a": signal is .auto.: give "infer"'):
        study(movement={"signal": "auto"})


@needs_real_data
def test_birmingham_has_its_known_timing():
    path = str(SHARED / "gm-birmingham" / "probes.csv")
    source = ptsjax.make_study(path, {"id": "a", "lanes": 1} | INFER, start=0, end=270_000)
    [plan] = plans(source).to_dicts()
    assert (plan["kind"], plan["cycle_s"]) == ("fixed", 90)
    assert plan["green_start_low"] < 53 < plan["green_start_high"]
    assert plan["green_low"] < 21 < plan["green_high"]
