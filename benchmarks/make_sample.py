"""Make the sample that `ptsjax demo` ships: python -m benchmarks.make_sample"""

from pathlib import Path

from ptsjax.simulate.probes import Receiver
from ptsjax.simulate.scenario import Scenario
from ptsjax.simulate.study import SimulatedStudy
from ptsjax.simulate.sumo import simulate_traffic

SAMPLE = Path(__file__).parents[1] / "ptsjax" / "sample"
MOVEMENTS = {
    "nb-through": Scenario(volume_vph=720, hours=4),
    "sb-through": Scenario(volume_vph=640, hours=4, upstream_green=(80, 40)),
    "eb-left": Scenario(volume_vph=240, hours=4, lanes=1, green_start=5, green=20),
}
TEMPLATE = """
# To use your own data, replace probes.csv and the movements above. Times are seconds or
# date-times; signal times are the displayed ones. Other kinds of signal and of probe data:
#
# signal = { file = "signal.csv" }                               # start,end,state
# signal = { file = "events.parquet", device = 227, phase = 2 }  # a controller's event log
# path = [[-83.2150, 42.5490], [-83.2150, 42.5455]]              # for GPS points: [lon, lat],
# stop_bar = [-83.2150, 42.5462]                                 # upstream to downstream
"""

if __name__ == "__main__":
    study = SimulatedStudy("SUMO")
    for seed, (name, scenario) in enumerate(MOVEMENTS.items()):
        study.add(
            name,
            scenario,
            simulate_traffic(scenario, seed),
            Receiver(0.1, 3, 1.5, drift_s=20),
            seed,
        )
    files = study.files()
    files["study.toml"] += TEMPLATE.encode()
    for name in ("study.toml", "probes.csv", "truth.csv"):
        (SAMPLE / name).write_bytes(files[name])
