"""`ptsjax simulate`."""

from pathlib import Path

from ptsjax.commands.terminal import bars, say
from ptsjax.errors import InputError
from ptsjax.files import claim
from ptsjax.inference.calls import Progress
from ptsjax.simulate.newell import draw_traffic
from ptsjax.simulate.probes import Receiver
from ptsjax.simulate.scenario import Scenario
from ptsjax.simulate.study import SimulatedStudy
from ptsjax.simulate.sumo import simulate_traffic

MOST_VEHICLES = 2_000_000
"""For one movement. Every vehicle's trajectory is held while the truth is worked out."""


def run_simulate(
    out: Path, engine: str, scenario: Scenario, receiver: Receiver, movements: int, seed: int
) -> None:
    if not scenario.green_start > 0:
        raise InputError(f"--green and --yellow leave no red in a cycle of {scenario.cycle:g} s.")
    if not scenario.volume_vph * scenario.hours <= MOST_VEHICLES:
        raise InputError(f"--volume times --hours is past the limit of {MOST_VEHICLES:,} vehicles.")
    study = SimulatedStudy("SUMO" if engine == "sumo" else "Newell's model")
    with bars() as show:
        for index in range(movements):
            show(Progress("Simulating", index, movements))
            own_seed = (seed * 10_007 + index) % 2**31
            traffic = (simulate_traffic if engine == "sumo" else draw_traffic)(scenario, own_seed)
            study.add(f"movement-{index + 1}", scenario, traffic, receiver, own_seed)
        show(Progress("Simulating", movements, movements))
    with claim(out) as folder:
        folder.publish(study.files())
    say(f"The study is {out / 'study.toml'}, and its truth is beside it.")
