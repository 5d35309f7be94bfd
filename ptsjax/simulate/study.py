"""Simulated traffic as the files of a study, with the truth beside them."""

import numpy as np
import polars as pl

from ptsjax.simulate.probes import Receiver, sample_probes
from ptsjax.simulate.scenario import Scenario
from ptsjax.simulate.truth import true_state


class SimulatedStudy:
    def __init__(self, made_by: str) -> None:
        self._made_by, self._end = made_by, 0.0
        self._movements: list[str] = []
        self._tables: dict[str, list[pl.DataFrame]] = {
            "probes.csv": [],
            "truth.csv": [],
            "true_queues.csv": [],
        }

    def add(
        self, name: str, scenario: Scenario, traffic: pl.DataFrame, receiver: Receiver, seed: int
    ) -> None:
        truth, label = true_state(traffic, scenario), pl.lit(name).alias("movement")
        probes = sample_probes(traffic, receiver, np.random.default_rng([seed, 1]))
        self._tables["probes.csv"].append(probes.select(label, pl.all()))
        self._tables["truth.csv"].append(
            pl.DataFrame(
                {
                    "movement": name,
                    "volume_vph": float(scenario.volume_vph),
                    "penetration": receiver.penetration,
                    "counted_vph": round(len(truth.arrival) / scenario.hours, 2),
                    **{key: round(value, 3) for key, value in truth.measures.items()},
                }
            )
        )
        self._tables["true_queues.csv"].append(
            pl.DataFrame({"green_start": truth.greens, "queue": truth.queue}).select(
                label, pl.all()
            )
        )
        self._end = scenario.duration_s
        plan = ", ".join(f"{key} = {value:g}" for key, value in scenario.plan.items())
        self._movements.append(
            f'[[movement]]\nid = "{name}"\nlanes = {scenario.lanes}\nsignal = {{ {plan} }}\n'
        )

    def files(self) -> dict[str, bytes]:
        head = (
            f"# Simulated by {self._made_by}. These are not real probes.\nversion = "
            f'1\ntrajectories = "probes.csv"\nstart = 0\nend = {self._end:.10g}\n'
        )
        tables = {
            name: pl.concat(parts).write_csv().encode() for name, parts in self._tables.items()
        }
        return tables | {"study.toml": "\n".join([head, *self._movements]).encode()}
