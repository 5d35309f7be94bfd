"""The command line: options in, exit status out. The work is in `ptsjax.commands`."""

import _thread
import logging
import sys
import threading
from pathlib import Path
from typing import Annotated, Literal

import typer

import ptsjax
from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.process import keep_off_the_gpu, tune_process

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyPath = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file.")]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The folder for the results.")]
Model = Annotated[
    Literal["calibrated", "paper"], typer.Option(help="paper is Algorithm 1 with fixed constants.")
]
Arrivals = Annotated[
    Literal["auto", "uniform", "piecewise", "smooth"],
    typer.Option(help="The arrival profile within a cycle."),
]
Level = Annotated[float, typer.Option(help="The probability that each interval holds.")]
Pool = Annotated[bool, typer.Option(help="Estimate each group of movements as one district.")]
Seed = Annotated[int, typer.Option(help="Seeds every random draw.")]
Device = Annotated[str, typer.Option(help="auto, cpu, gpu or gpu:N.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"ptsjax {ptsjax.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version."),
    ] = False,
) -> None:
    """Volume, probe penetration and queues at traffic signals, from a few GPS trajectories."""


@app.command()
def demo(out: Out = Path("ptsjax-demo")) -> None:
    """Estimate a sample study, to edit as a template, and a made-up town from map and probes."""
    from ptsjax.commands.demo import run_demo

    raise typer.Exit(run_demo(out))


@app.command()
def discover(
    probes: Annotated[
        list[str], typer.Argument(metavar="PROBES...", help="Files of GPS points, or globs.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the study.")],
    network: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Needed: OpenStreetMap, a SUMO network or a GMNS folder."
        ),
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="Local time, such as America/Detroit.")
    ] = None,
    crs: Annotated[
        str | None,
        typer.Option(metavar="CODE", help="Of projected coordinates, such as EPSG:32617."),
    ] = None,
    key: Annotated[
        list[str] | None,
        typer.Option(
            metavar="LINE",
            help="A line for study.toml, such as 'columns = { time = \"ts\" }'. May be repeated.",
        ),
    ] = None,
) -> None:
    """Find the signals, movements, stop bars and lanes from probes and a map, and write a study."""
    from ptsjax.commands.discover import run_discover

    run_discover(probes, network, out, {"timezone": timezone, "crs": crs}, key or [])


@app.command()
def estimate(
    study: StudyPath,
    out: Out,
    method: Annotated[
        Literal["auto", "grid", "laplace", "importance", "nuts"],
        typer.Option(help="auto checks itself, and warns if that fails."),
    ] = "auto",
    model: Model = "calibrated",
    arrivals: Arrivals = "auto",
    level: Level = 0.95,
    bins: Annotated[
        str | None,
        typer.Option(
            help="The profile's bins: a number, or edges in seconds from the start of red, as "
            "0,20,45."
        ),
    ] = None,
    draws: Annotated[int, typer.Option(help="Draws for each NUTS chain.")] = 300,
    pool: Pool = True,
    demand: Annotated[
        bool,
        typer.Option("--demand", help="Also give volumes by quarter-hour and hour of the day."),
    ] = False,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no report.html.")] = False,
    detail: Annotated[
        list[str] | None,
        typer.Option(metavar="ID", help="A movement to draw in the report. May be repeated."),
    ] = None,
    seed: Seed = 0,
    device: Device = "auto",
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")
    ] = None,
) -> None:
    """Estimate every movement and period of a study."""
    keep_off_the_gpu("cpu" if scheduler else device)
    from ptsjax.commands.estimate import parse_bins, run_estimate
    from ptsjax.settings import Settings

    settings = Settings(method, model, arrivals, level, seed, parse_bins(bins), draws, pool, demand)
    raise typer.Exit(
        run_estimate(study, out, settings, not no_report, detail or [], device, scheduler)
    )


@app.command()
def grid(
    study: StudyPath,
    out: Out,
    movement: Annotated[
        str | None, typer.Option(metavar="ID", help="Needed if the study has several.")
    ] = None,
    period: Annotated[str | None, typer.Option(help="Needed if the study has several.")] = None,
    size: Annotated[
        int, typer.Option(min=2, max=limits.GRID_SIZE, help="Points along each axis.")
    ] = 200,
    model: Model = "calibrated",
    device: Device = "auto",
) -> None:
    """Draw one movement's posterior over volume and penetration, with uniform arrivals."""
    keep_off_the_gpu(device)
    from ptsjax.commands.grid import run_grid

    raise typer.Exit(run_grid(study, out, movement, period, size, model, device))


@app.command()
def check(
    study: StudyPath,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also draw each movement's points here.")
    ] = None,
    movement: Annotated[
        list[str] | None, typer.Option(metavar="ID", help="Only this movement. May be repeated.")
    ] = None,
) -> None:
    """Read everything and estimate nothing: what was understood, what was dropped and why."""
    from ptsjax.commands.check import run_check

    raise typer.Exit(run_check(study, out, movement or []))


@app.command()
def sufficiency(
    study: StudyPath,
    out: Out,
    target: Annotated[
        float,
        typer.Option(metavar="PERCENT", help="The wanted half-width of the volume's interval."),
    ] = 5.0,
    model: Model = "calibrated",
    arrivals: Arrivals = "auto",
    level: Level = 0.95,
    pool: Pool = True,
    seed: Seed = 0,
    device: Device = "auto",
) -> None:
    """Show the interval against hours of data, the hours that a target needs, and what to count."""
    keep_off_the_gpu(device)
    from ptsjax.commands.sufficiency import run_sufficiency
    from ptsjax.settings import Settings

    settings = Settings("auto", model, arrivals, level, seed, pool=pool)
    raise typer.Exit(run_sufficiency(study, out, target, settings, device))


@app.command()
def simulate(
    out: Out,
    engine: Annotated[
        Literal["model", "sumo"], typer.Option(help="model draws from the PTS queue itself.")
    ] = "model",
    volume: Annotated[float, typer.Option(min=1, max=20_000, help="Vehicles an hour.")] = 720,
    penetration: Annotated[
        float, typer.Option(min=0, max=1, help="The share of vehicles that are probes.")
    ] = 0.1,
    hours: Annotated[float, typer.Option(min=0.05, max=limits.PERIOD_HOURS)] = 8,
    movements: Annotated[int, typer.Option(min=1, max=10_000)] = 1,
    lanes: Annotated[int, typer.Option(min=1, max=limits.LANES)] = 2,
    cycle: Annotated[float, typer.Option(min=10, max=1800, help="Seconds.")] = 90,
    green: Annotated[float, typer.Option(min=4, help="Seconds.")] = 35,
    yellow: Annotated[float, typer.Option(min=0, help="Seconds.")] = 3,
    interval: Annotated[
        int, typer.Option(min=1, max=60, help="Seconds between a probe's points.")
    ] = 1,
    noise: Annotated[float, typer.Option(min=0, max=50, help="GPS error in metres.")] = 0,
    seed: Annotated[int, typer.Option(min=0, max=2**30)] = 0,
) -> None:
    """Write a study of simulated probes, with its truth."""
    from ptsjax.commands.simulate import run_simulate
    from ptsjax.simulate.probes import Receiver
    from ptsjax.simulate.scenario import Scenario

    scenario = Scenario(volume, hours, lanes, cycle, cycle - green - yellow, green, yellow)
    run_simulate(out, engine, scenario, Receiver(penetration, interval, noise), movements, seed)


def _repeat_lost_interrupt(lost: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback."""
    if isinstance(lost.exc_value, KeyboardInterrupt):
        threading.Timer(0.05, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def main() -> None:
    tune_process()
    sys.unraisablehook = _repeat_lost_interrupt
    # JAX warns on every start of a machine that has a GPU but no CUDA build.
    logging.getLogger("jax._src.xla_bridge").setLevel(logging.ERROR)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ptsjax")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
