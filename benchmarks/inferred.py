"""`signal = "infer"`: the timing found against the true one, and the volumes that follow."""

from dataclasses import replace

import numpy as np
import polars as pl

import ptsjax
from benchmarks import athens
from benchmarks.city_traffic import CITIES, city_study
from benchmarks.district_scores import estimate, scored, show_volumes
from benchmarks.harness import Row, arguments, run_pieces, show
from benchmarks.scenarios import GPS, replay
from benchmarks.traffic import SHARED, traffic
from ptsjax.inputs.study import Study
from ptsjax.inputs.study_file import read_toml
from ptsjax.report.district import District
from ptsjax.report.signal_tables import plans_table, signals_table
from ptsjax.simulate.probes import sample_probes
from ptsjax.simulate.scenario import Scenario

RUNS, FEWEST_PROBES, GREEN_S, RED_S = 2, 50, 3, 5
RECEIVER = replace(GPS, interval_s=3, noise_m=2.5)
THREE_PLANS = ((0, 80, 11, 38), (3, 120, 70, 62), (6, 100, 25, 44))
"""The hour at which each begins; its cycle; and the main street's green: its start and length."""
DAY_HOURS, YELLOW_S, ALL_RED_S = 9, 3, 2


def _nearest(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """For each true time, how much later the nearest one found is."""
    found = np.concatenate([[-np.inf], np.sort(found), [np.inf]])
    errors = found[np.searchsorted(found, true) + np.array([[-1], [0]])] - true
    return np.take_along_axis(errors, np.abs(errors).argmin(axis=0)[None], 0)[0]


def timing_rows(study: Study, truth: pl.DataFrame, /, **labels: object) -> list[Row]:
    """Every true start is scored, so time without a fixed plan counts as a miss."""
    found, plans, rows = signals_table(study), plans_table(study, 0.95), []
    for index, keys in enumerate(study.movements):
        own = truth.filter(pl.col("start").is_between(study.start, study.end), movement=keys.id)
        # A recording or a log begins in the middle of a state.
        own = own.sort("start").filter((pl.col("start") - pl.col("end").shift()).abs() < 0.1)
        mine = found.filter(movement=keys.id)
        green, red = (
            _nearest(*(each.filter(state=state)["start"].to_numpy() for each in (mine, own)))
            for state in ("green", "red")
        )
        greens, covered = own.filter(state="green"), []
        for plan in plans.filter(movement=keys.id, kind="fixed").iter_rows(named=True):
            first, last = (
                3600 * int(plan[k][:2]) + 60 * int(plan[k][3:]) for k in ("start", "end")
            )
            during = (greens["start"] % 86400).is_between(first, last).to_numpy()
            start = plan["green_start_s"] - green[during]
            length = (greens["end"] - greens["start"]).to_numpy()[during]
            gap = np.diff(greens["start"].to_numpy()[during])
            for name, value in (("green_start", start), ("green", length), ("cycle", gap)):
                if len(value):
                    covered.append(
                        (name, plan[f"{name}_low"], np.median(value), plan[f"{name}_high"])
                    )
        row = {
            "movement": keys.id,
            "trips": len(study.trips(index).vehicle),
            "kinds": " ".join(plans.filter(movement=keys.id)["kind"].unique().sort()),
            "green_near": float(np.mean(np.abs(green) <= GREEN_S)),
            "red_near": float(np.mean(np.abs(red) <= RED_S)),
            "green_error": float(np.median(green)) if len(mine) else None,
            "red_error": float(np.median(red)) if len(mine) else None,
        }
        for name in ("cycle", "green_start", "green"):
            hits = [low <= value <= high for kind, low, value, high in covered if kind == name]
            row[f"{name}_covered"] = float(np.mean(hits)) if hits else None
        rows.append(row | labels)
    return rows


def _with_volumes(
    study: Study, signal: pl.DataFrame, truth: pl.DataFrame, /, **labels: object
) -> list[Row]:
    results = estimate(study)
    if "true_probes" not in truth.columns:
        truth = truth.with_columns(true_probes=results.estimates["probes"])
    timing = {row["movement"]: row for row in timing_rows(study, signal, **labels)}
    rows = [row | timing[row["movement"]] for row in scored(results, truth)]
    return _with_ranking(rows, study, results) if "mean_delay_s" in truth.columns else rows


def _with_ranking(rows: list[Row], study: Study, results: ptsjax.Results) -> list[Row]:
    """Each junction's total delay stands in the row of its first movement."""
    ranking = {row["intersection"]: row for row in results.ranking.iter_rows(named=True)}
    for junction in District(study).junctions:
        own, found = [rows[index] for index in junction.members], ranking[junction.name]
        own[0] |= {name: found[name] for name in found if name.startswith("total_delay")}
        own[0]["true_delay"] = (
            sum(row["true_vph"] * row["mean_delay_s_truth"] for row in own) / 3600
        )
    return rows


def show_ranking(runs: pl.DataFrame) -> None:
    true, found = pl.col("true_delay"), pl.col("total_delay_vhph")
    table = (
        runs.drop_nulls("true_delay")
        .with_columns(order=pl.corr(true, found, method="spearman").over("study", "run"))
        .group_by("study", maintain_order=True)
        .agg(
            junctions=pl.len(),
            **{
                "MAPE %": (100 * (found / true - 1).abs().mean()).round(1),
                "coverage %": 100 * true.is_between("total_delay_low", "total_delay_high").mean(),
                "lowest rank correlation": pl.min("order").round(2),
            },
        )
    )
    show("Each junction's total delay", table.columns, table.rows())


def city(name: str, run: int, hours: float = 8.0) -> list[Row]:
    """Run 0 is the shared file."""
    path, truth = SHARED / name / "study.toml", pl.read_csv(SHARED / name / "truth.csv")
    truth = truth.select("movement", "true_vph", "true_probes", true_penetration=0.1)
    if run:
        path, truth = city_study(name, run, run, hours=hours)
    keys = read_toml(path)
    keys["movement"] = [each | {"signal": "infer"} for each in keys["movement"]]
    signal = pl.read_csv(path.with_name("signal.csv"))
    return _with_volumes(Study(keys, path.parent, path.name), signal, truth, study=name, run=run)


def _junction(name: str, scenarios: dict[str, Scenario], run: int) -> list[Row]:
    """Each movement is driven apart under its own greens, and the study knows only the junction."""
    rng, probes, signals, truth = np.random.default_rng(run), [], [], []
    for movement, scenario in scenarios.items():
        everyone, label = traffic(scenario, run % 5), pl.lit(movement).alias("movement")
        probes.append(sample_probes(everyone, RECEIVER, rng).with_columns(label))
        edges = np.ravel(scenario.greens)
        states = np.resize(["green", "yellow", "red"], len(edges) - 1)
        table = pl.DataFrame({"start": edges[:-1], "end": edges[1:], "state": states})
        signals.append(table.with_columns(label))
        crossed = everyone.filter(pl.col("distance") > 0).group_by("vehicle_id").agg(pl.min("time"))
        count = crossed["time"].is_between(0, scenario.duration_s).sum()
        truth.append({"movement": movement, "true_vph": count / scenario.hours})
    movements = [
        {"id": key, "lanes": each.lanes, "signal": "infer", "intersection": "one"}
        for key, each in scenarios.items()
    ]
    study = ptsjax.make_study(pl.concat(probes), movements, start=0, end=scenario.duration_s)
    true = pl.DataFrame(truth).with_columns(true_penetration=RECEIVER.penetration)
    return _with_volumes(study, pl.concat(signals), true, study=name, run=run)


def _two_streets(name: str, main: np.ndarray, run: int) -> list[Row]:
    """`main` holds the start and the end of its greens. The side street has the rest."""
    side = np.stack([main[:-1, 1], main[1:, 0]], axis=1) + (YELLOW_S + ALL_RED_S) * np.array(
        [1, -1]
    )
    scenarios = {
        movement: Scenario(
            volume_vph=volume,
            lanes=lanes,
            hours=DAY_HOURS,
            warm_up_cycles=0,
            greens=tuple((a, b, b + YELLOW_S) for a, b in greens.tolist() if b - a > 4),
        )
        for movement, volume, lanes, greens in (
            ("east", 700, 2, main),
            ("west", 550, 2, main),
            ("north", 260, 1, side),
            ("south", 160, 1, side),
        )
    }
    return _junction(name, scenarios, run)


def three_plans(run: int) -> list[Row]:
    main = [[-200.0, -150.0]]
    ends = [3600 * plan[0] for plan in THREE_PLANS[1:]] + [3600 * (DAY_HOURS + 1)]
    for (hour, cycle, start, green), end in zip(THREE_PLANS, ends, strict=True):
        for begins in np.arange(start, end, cycle, dtype=float):
            if begins >= max(3600 * hour, main[-1][1] + 20):
                main.append([begins, begins + green])
    return _two_streets("three plans in 9 h", np.array(main), run)


def free_running(run: int) -> list[Row]:
    lengths = np.random.default_rng(run).uniform([25, 25], [60, 50], (600, 2))
    return _two_streets("free-running", np.cumsum(lengths).round().reshape(-1, 2) - 200, run)


def controller_log(run: int) -> list[Row]:
    return _junction("controller log", {str(phase): replay(phase) for phase in (2, 6, 4, 8)}, run)


def athens_approaches(run: int) -> list[Row]:
    """The study is told only when the drones flew. Each approach is a junction of its own."""
    truth, signal = (pl.read_csv(athens.FOLDER / f"{name}.csv") for name in ("truth", "signal"))
    flights = signal.group_by(hour=pl.col("start") // 3600).agg(pl.min("start"), pl.max("end"))
    gaps = np.append(0, flights.sort("hour").drop("hour").to_numpy())[:-1].reshape(-1, 2)
    study = athens.athens_study(
        truth["movement"].to_list(),
        run,
        "infer",
        exclude=[*gaps.tolist(), [signal["end"].max(), 86400]],
    )
    truth = truth.select("movement", "true_vph", true_penetration=athens.RECEIVER.penetration)
    return _with_volumes(study, signal, truth, study="Athens", run=run)


def show_birmingham() -> None:
    path = SHARED / "gm-birmingham" / "study.toml"
    keys = read_toml(path)
    stated, keys["movement"][0]["signal"] = keys["movement"][0]["signal"], "infer"
    results = estimate(Study(keys, path.parent, path.name))
    show(f"Birmingham, whose timing is {stated}", results.plans.columns, results.plans.rows())
    print(results.estimates.select("status", "^volume.*$", "message").row(0))


def show_timing(runs: pl.DataFrame) -> None:
    shares = {
        f"green starts within {GREEN_S} s": "green_near",
        f"red starts within {RED_S} s": "red_near",
        "cycle covered": "cycle_covered",
        "start covered": "green_start_covered",
        "length covered": "green_covered",
    }
    table = (
        runs.filter(pl.col("trips") >= FEWEST_PROBES)
        .with_columns(pl.col("^.*_(error|covered)$").cast(float))
        .group_by("study", maintain_order=True)
        .agg(
            movements=pl.len(),
            **{"with a fixed plan": (100 * pl.col("kinds").str.contains("fixed").mean()).round()},
            **{name: (100 * pl.mean(column)).round() for name, column in shares.items()},
            **{f"median {k} error, s": pl.median(f"{k}_error").round(1) for k in ("green", "red")},
        )
    )
    show(f"Timing with {FEWEST_PROBES} probes or more, in percent", table.columns, table.rows())


def part(name: str, run: int, *more: float) -> list[Row]:
    return city(name, run, *more) if name in CITIES else PARTS[name](run)


PARTS = {
    "three-plans": three_plans,
    "free-running": free_running,
    "controller-log": controller_log,
    "athens": athens_approaches,
}

if __name__ == "__main__":
    options = arguments(__doc__)
    if not SHARED.exists():
        raise SystemExit("Inferred timing is skipped: ../shared is absent.")
    pieces = [
        (name, run)
        for name in (*CITIES, *PARTS)
        for run in range(options.runs or RUNS + (name != "athens"))
        if options.only in name
    ]
    if options.small or pieces:
        runs = run_pieces(part, [("cologne", 1, 1.0)] if options.small else pieces, options.workers)
        show_timing(runs)
        show_volumes("Volumes", runs, ["study"])
        if "true_delay" in runs.columns:
            show_ranking(runs)
    if options.only in "birmingham" and not options.small:
        show_birmingham()
