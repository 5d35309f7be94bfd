"""Drive one signalised approach in SUMO and return every vehicle's trajectory."""

import subprocess
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ptsjax.errors import InputError
from ptsjax.movement import Flags
from ptsjax.simulate.scenario import Scenario

EXIT_M = 60.0
FEEDER_M = 400.0
LINK_M = 50.0
"""Unobserved road between the upstream signal and the observed stretch."""
DRAIN_S = 1800.0


def run_program(name: str, folder: Path, *arguments: str) -> None:
    """Run one of the binaries in the eclipse-sumo wheel."""
    try:
        import sumo
    except ImportError:
        raise InputError('SUMO is not installed. Run: pip install ".[sumo]"') from None
    program = Path(sumo.SUMO_HOME) / "bin" / name
    command = [str(program), "--xml-validation", "never", *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"SUMO's {name} refused the scenario: {done.stderr.strip()[-500:]}")


def drive_vehicles(folder: Path, seed: int, *arguments: str) -> pl.DataFrame:
    """Run the folder's net.xml and routes.xml, and return SUMO's floating-car table at 1 s."""
    fixed = (
        "-n net.xml -r routes.xml --step-length 0.5 --time-to-teleport -1 --fcd-output fcd.csv "
        "--device.fcd.period 1 --fcd-output.skip-empty --no-step-log --no-warnings"
    )
    run_program("sumo", folder, *fixed.split(), f"--seed={seed}", *arguments)
    table = pl.read_csv(folder / "fcd.csv", separator=";", infer_schema=False)
    return table.drop_nulls("vehicle_id").with_columns(pl.exclude("vehicle_id").cast(pl.Float64))


def simulate_traffic(scenario: Scenario, seed: int) -> pl.DataFrame:
    """All vehicles at 1 s: `vehicle_id`, `time`, `distance`, `speed` and, with trucks,
    `vehicle_class`.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        stop_line = _build_network(scenario, folder)
        _write_signals(scenario, folder)
        trucks = _write_vehicles(scenario, np.random.default_rng(seed), folder)
        raw = drive_vehicles(
            folder,
            seed,
            "--additional-files=signals.xml",
            f"--end={scenario.warm_up_s + scenario.duration_s + DRAIN_S}",
            f"--device.fcd.begin={max(scenario.warm_up_s - 600, 0)}",
            "--fcd-output.attributes=x,speed",
        )
    traffic = (
        raw.select(
            vehicle_id=pl.col("vehicle_id").cast(pl.Int32),
            time=pl.col("timestep_time") - scenario.warm_up_s,
            distance=pl.col("vehicle_x") - stop_line,
            speed=pl.col("vehicle_speed"),
        )
        .filter(pl.col("distance") >= -scenario.length_m)
        .sort("vehicle_id", "time")
    )
    if not scenario.truck_share:
        return traffic
    return traffic.with_columns(
        vehicle_class=np.where(trucks[traffic["vehicle_id"].to_numpy()], "truck", "car")
    )


def _build_network(scenario: Scenario, folder: Path) -> float:
    """Write the network and return the stop line's x."""
    nodes = [("entry", -scenario.length_m), ("signal", 0.0), ("exit", EXIT_M)]
    edges = ["approach", "exit"]
    if scenario.upstream_green:
        upstream = -scenario.length_m - LINK_M
        nodes[:1] = [("entry", upstream - FEEDER_M), ("upstream", upstream)]
        edges.insert(0, "feeder")
    kinds = {"signal": "traffic_light", "upstream": "traffic_light"}
    node_xml = "".join(
        f'<node id="{name}" x="{x}" y="0" type="{kinds.get(name, "priority")}"/>'
        for name, x in nodes
    )
    edge_xml = "".join(
        f'<edge id="{edge}" from="{tail}" to="{head}" numLanes="{scenario.lanes}" '
        f'speed="{scenario.speed_mps}"/>'
        for edge, (tail, _), (head, _) in zip(edges, nodes, nodes[1:], strict=False)
    )
    (folder / "nodes.xml").write_text(f"<nodes>{node_xml}</nodes>")
    (folder / "edges.xml").write_text(f"<edges>{edge_xml}</edges>")
    run_program("netconvert", folder, "-n", "nodes.xml", "-e", "edges.xml", "-o", "net.xml")
    lanes = ElementTree.parse(folder / "net.xml").iterfind("edge[@id='approach']/lane")
    return float(next(lanes).attrib["shape"].split()[-1].split(",")[0])


def _program(name: str, greens: NDArray[np.float64], lanes: int) -> str:
    """A signal program that plays the greens once, on SUMO's clock and half-second steps."""
    changes = np.round(2 * np.maximum(greens.ravel(), 0)) / 2
    durations = np.diff(changes, prepend=0)
    phases = "".join(
        f'<phase duration="{duration}" state="{"rGy"[index % 3] * lanes}"/>'
        for index, duration in enumerate(durations)
        if duration > 0
    )
    return f'<tlLogic id="{name}" type="static" programID="plan" offset="0">{phases}</tlLogic>'


def _write_signals(scenario: Scenario, folder: Path) -> None:
    greens = scenario.green_table(-scenario.warm_up_s, scenario.duration_s + DRAIN_S)
    programs = _program("signal", greens + scenario.warm_up_s, scenario.lanes)
    if scenario.upstream_green:
        start, green = scenario.upstream_green
        upstream = greens[:, :1] - scenario.green_start + start + [0, green, green + 3]
        programs += _program("upstream", upstream + scenario.warm_up_s, scenario.lanes)
    (folder / "signals.xml").write_text(f"<additional>{programs}</additional>")


def _write_vehicles(scenario: Scenario, rng: np.random.Generator, folder: Path) -> Flags:
    """Returns which vehicles are trucks."""
    if scenario.entries is None:
        times = scenario.draw_entries(rng)
        lanes = rng.integers(scenario.lanes, size=len(times))
    else:
        times, lanes = np.array(scenario.entries).T
    trucks = rng.random(len(times)) < scenario.truck_share
    edges = "feeder approach exit" if scenario.upstream_green else "approach exit"
    vehicles = "\n".join(
        f'<vehicle id="{index}" type="{"truck" if truck else "car"}" route="through" '
        f'depart="{time + scenario.warm_up_s:.2f}" departLane="{int(lane)}" departSpeed="max"/>'
        for index, (time, lane, truck) in enumerate(zip(times, lanes, trucks, strict=True))
    )
    (folder / "routes.xml").write_text(
        f'<routes><vType id="car" length="{scenario.jam_spacing_m - 2.5}" minGap="2.5" '
        f'tau="{scenario.reaction_s}" accel="{scenario.acceleration}" '
        f'sigma="{scenario.imperfection}"/><vType id="truck" vClass="truck" length="12"/>'
        f'<route id="through" edges="{edges}"/>\n{vehicles}</routes>'
    )
    return trucks
