"""`ptsjax check`. What was understood is its result, so that goes to standard output."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ptsjax.commands.terminal import INCOMPLETE, bars, printable, read_study, say
from ptsjax.errors import NoEstimateError
from ptsjax.files import claim, safe_name
from ptsjax.fitting.estimate import Estimate
from ptsjax.fitting.input_checks import mended_notes
from ptsjax.fitting.job import examine
from ptsjax.inputs.study import Study, Unready
from ptsjax.movement import Movement
from ptsjax.streets.lane_groups import LaneGroups

MOST_FIGURES = 50


def _counts(counts: Mapping[str, float]) -> str:
    return ", ".join(f"{count:,} ({reason})" for reason, count in counts.items()) or "none"


def _describe_study(study: Study) -> list[str]:
    feed, clock = study.feed, study.clock
    return [
        f"{study.source}: {len(study.movements)} movements, {len(study.periods)} periods, "
        f"{feed.rows:,} rows",
        "  columns: " + ", ".join(f'{role} = "{name}"' for role, name in feed.columns.items()),
        "  units: "
        + ", ".join(
            f"{role} {'date-times' if unit == 'text' else unit}"
            for role, unit in feed.units.items()
            if unit
        ),
        f"  window: {clock.span(study.start, study.end)}"
        + " (an end that is not set is the first or last point)"
        * (study.keys.start is None or study.keys.end is None),
        f"  rows dropped: {_counts(feed.dropped)}",
        *(
            f"  feed outage: {clock.show(start)} to {clock.show(end)}"
            for start, end in study.outages[:20]
        ),
    ]


def _describe(movement: Movement | Unready) -> tuple[list[str], bool]:
    """Lines about one movement and period, and whether it can be estimated."""
    lines = [f'movement "{movement.id}", period "{movement.period}"']
    if isinstance(movement, Unready):
        return [*lines, f"  problem: {movement.message}"], False
    inputs, (red_s, cycle_s), record = (
        movement.inputs,
        movement.cycles.typical,
        Estimate(movement.id, movement.period),
    )
    lanes = f"{movement.lanes}{' (guessed)' * movement.lanes_guessed}"
    lines += [
        f"  hours observed: {movement.hours:.2f}; left out: {_counts(inputs['hours_left_out'])}",
        f"  signal: {inputs['timing']['summary']} Lanes: {lanes}"
        if movement.doubt
        else f"  signal: cycle {cycle_s:.0f} s, red {red_s:.0f} s; lanes: {lanes}; signal rows "
        f"dropped: {_counts(inputs['signal_rows_dropped'])}",
        f"  trips kept: {inputs['trips_kept']:,}; dropped: {_counts(inputs['trips_dropped'])}",
        f"  rows dropped: {_counts(inputs['rows_dropped'])}",
        f"  speed column: {inputs['speed_unit'] or 'none'}",
    ]
    try:
        measured = examine(movement, record)
        lines.append(f"  free-flow speed: {measured.speed_mps:.1f} m/s")
        problems = []
    except NoEstimateError as error:
        problems = [f"  problem: {error}"]
    if probes := record.details.get("probes"):
        lines.append(
            f"  probes: {record.probes:,}, of which {probes['stopped']:,} stopped; crossing on "
            f"red: {np.round(100 * probes['share_crossing_on_red']):.0f}%; trips outside the "
            f"hours observed or with no passage: {inputs['trips_kept'] - record.probes:,}"
        )
    if classes := inputs["trips_by_class"]:
        lines.append(f"  vehicle classes, which inform the share of trucks: {_counts(classes)}")
    return [
        *lines,
        *(f"  warning: {warning.text}" for warning in record.warnings),
        *(f"  note: {note}" for note in mended_notes(inputs)),
        *problems,
    ], not problems


def _describe_district(study: Study, indices: set[int]) -> list[str]:
    """The queues that these movements share, and their counts."""
    groups, lines = LaneGroups(study), []
    for approach, members in enumerate(groups.approaches):
        for group in groups.load(approach) if indices.intersection(members) else ():
            if not isinstance(group, Movement):
                continue
            others = int(np.sum(~np.any(list(group.turns.values()), axis=0)))
            if len(group.turns) > 1 or others:
                lines.append(
                    f'lane group "{group.id}", period "{group.period}": {", ".join(group.turns)}; '
                    f"lanes: {group.lanes}; trips of turns that are not listed: {others:,}"
                    + f"; signal: that of {group.inputs.get('signal_of')}, though others differ"
                    * ("signal_of" in group.inputs)
                )
    for name in (study.movements[index].id for index in sorted(indices)):
        if (rows := study.counts.get(name)) is not None:
            outside = np.sum((rows[:, 1] <= study.start) | (rows[:, 0] >= study.end))
            lines.append(
                f'count of "{name}": {rows[:, 2].sum():,.0f} vehicles in '
                f"{np.sum(rows[:, 1] - rows[:, 0]) / 3600:.2f} h"
                + f"; rows outside the window, and not used: {outside}"
                * bool(outside)
            )
    return lines


def run_check(path: Path, out: Path | None, names: list[str]) -> int:
    with bars() as show:
        study = read_study(path, show)
    indices = [study.find(name, study.periods[0].label)[0] for name in names] or range(
        len(study.movements)
    )
    print(printable("\n".join(_describe_study(study))))
    all_ready = True
    figures: dict[str, bytes] = {}
    for index in indices:
        loaded = study.load(index)
        for movement in loaded:
            lines, ready = _describe(movement)
            print(printable("\n".join(lines)))
            all_ready &= ready
        if out and len(figures) < MOST_FIGURES:
            from ptsjax.report.check_marks import mark_findings
            from ptsjax.report.study_figures import check_figure
            from ptsjax.report.style import to_png

            first = next((movement for movement in loaded if isinstance(movement, Movement)), None)
            figure = check_figure(
                study.movements[index].id,
                study.feed.store.get(index),
                study.approaches.get(index),
                first,
            )
            if first:
                mark_findings(
                    figure.axes[0], first, study.approaches.get(index), study.feed.samples
                )
            figures[f"check-{safe_name(study.movements[index].id)}.png"] = to_png(figure, 110)
    for line in _describe_district(study, set(indices)):
        print(printable(line))
    if out:
        with claim(out) as folder:
            folder.publish(figures)
        say(
            f"{len(figures)} figures are in {out}."
            + " Use --movement for the others." * (len(figures) < len(indices))
        )
    return 0 if all_ready else INCOMPLETE
