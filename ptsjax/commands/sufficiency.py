"""`ptsjax sufficiency`."""

from pathlib import Path

from ptsjax.api import study_sufficiency
from ptsjax.commands.estimate import MOST_LINES
from ptsjax.commands.terminal import INCOMPLETE, bars, read_study, say
from ptsjax.files import claim
from ptsjax.report.study_figures import sufficiency_figure
from ptsjax.report.style import to_png
from ptsjax.report.tables import to_csv
from ptsjax.settings import Settings


def run_sufficiency(path: Path, out: Path, target: float, settings: Settings, device: str) -> int:
    with bars() as show:
        steps, verdicts = study_sufficiency(read_study(path, show), target, settings, device, show)
    figure = sufficiency_figure(steps, verdicts.head(MOST_LINES))
    with claim(out) as folder:
        folder.publish(
            {
                "sufficiency.csv": to_csv(steps),
                "hours_needed.csv": to_csv(verdicts),
                "sufficiency.png": to_png(figure, 110),
            }
        )
    for row in verdicts.head(MOST_LINES).iter_rows(named=True):
        say(f"{row['movement']}, {row['period']}: {row['message']}")
    ranked = verdicts.drop_nulls("count_gain_percent").sort("count_gain_percent", descending=True)
    for row in ranked.head(1).iter_rows(named=True):
        say(
            f"The best movement to count next is {row['movement']}: it would narrow its "
            f"district's intervals by about {row['count_gain_percent']:.0f}%."
        )
    say(f"The results are in {out}.")
    return INCOMPLETE if (verdicts["status"] == "failed").any() else 0
