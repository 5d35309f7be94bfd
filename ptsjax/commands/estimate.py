"""`ptsjax estimate`."""

import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any

from ptsjax.api import count_estimates, estimate_study, read_for
from ptsjax.batch.fleet import open_runner
from ptsjax.commands.terminal import INCOMPLETE, bars, say
from ptsjax.errors import Cause, InputError
from ptsjax.files import claim
from ptsjax.report.results import Results
from ptsjax.settings import Settings

MOST_LINES, MOST_EXAMPLES = 12, 3


def parse_bins(text: str | None) -> int | tuple[float, ...] | None:
    try:
        return (
            None
            if text is None
            else tuple(map(float, text.split(",")))
            if "," in text
            else int(text)
        )
    except ValueError:
        raise InputError(
            f'--bins is "{text}". Give a number such as 18, or edges such as 0,20,45.'
        ) from None


def run_estimate(
    path: Path,
    out: Path,
    settings: Settings,
    report: bool,
    detail: list[str],
    device: str = "auto",
    scheduler: str | None = None,
) -> int:
    with open_runner(device, scheduler, count_estimates(path)) as runner, bars() as show:
        study, source = read_for(path, runner, show)
        for name in detail:
            study.find(name, study.periods[0].label)
        with claim(out) as folder:
            try:
                results = estimate_study(study, settings, runner, folder.checkpoint, show, source)
                kept = results._publish(folder, report, detail)
            except KeyboardInterrupt:
                say("Interrupted. Run the same command to resume.")
                raise
            shutil.rmtree(folder.checkpoint, ignore_errors=True)
    for name in kept:
        say(f"A result took the name of your {Path(name).name}, which is now {out / name}.")
    if settings.model == "paper":
        say(
            "--model paper takes spacing, headway and lost times as exact, stated or not, so its "
            "intervals leave their error out."
        )
    return summarise(results, out)


def _line(row: dict[str, Any]) -> str:
    numbers = (
        f" {row['volume_vph']:.0f} veh/h ({row['volume_low']:.0f} to {row['volume_high']:.0f}), "
        f"penetration {row['penetration']:.1%}, {row['probes']} probes."
        if row["status"] != "failed"
        else ""
    )
    period = "" if row["period"] == "all" else f", {row['period']}"
    return f"{row['movement']}{period}: {row['status']}.{numbers} {row['message'] or ''}".rstrip()


def _district_lines(results: Results) -> list[str]:
    """What the districts found, and one example of each kind of trouble."""
    table, troubles = results.estimates, defaultdict(list)
    pooled = table.filter(method="pooled")
    lines = (
        [
            f"{len(pooled)} estimates were pooled, at a median penetration of "
            f"{pooled['penetration'].median():.1%}. They rest mainly on: "  # type: ignore[str-bytes-safe]
            + ", ".join(
                f"{basis} {count}"
                for basis, count in pooled["basis"].value_counts().sort("basis").rows()
            )
            + "."
        ]
        if len(pooled)
        else []
    )
    for row, about in zip(table.iter_rows(named=True), results.run["movements"], strict=True):
        if row["status"] != "ok":
            troubles[row["status"], min(about["causes"], key=list(Cause).index)].append(row)
    for (_, cause), rows in sorted(troubles.items()):
        shown = rows[: MOST_EXAMPLES if cause == Cause.INPUT else 1]
        lines += map(_line, shown)
        if others := rows[len(shown) :]:
            names = list(dict.fromkeys(row["movement"] for row in others))
            listed = "; ".join(names[:MOST_LINES]) + "; ..." * (len(names) > MOST_LINES)
            lines.append(f"  {len(others)} more of this kind ({cause}): {listed}.")
    return lines


def summarise(results: Results, out: Path) -> int:
    """Returns the exit status."""
    table = results.estimates
    few = len(table) <= MOST_LINES / 2
    for line in map(_line, table.iter_rows(named=True)) if few else _district_lines(results):
        say(line)
    dropped = ", ".join(
        f"{count:,} ({reason})" for reason, count in results.run["study"]["rows_dropped"].items()
    )
    if dropped:
        say(f"Rows dropped: {dropped}.")
    counts = ", ".join(
        f"{count} {status}"
        for status, count in table["status"].value_counts().sort("status").rows()
    )
    resumed = results.run["work"]["resumed"]
    say(
        f"{counts}{f', {resumed} resumed from the checkpoint' if resumed else ''}. The results "
        f"are in {out}."
    )
    return INCOMPLETE if (table["status"] == "failed").any() else 0
