"""Draw the figure of docs/api.md from the sample study: python -m benchmarks.make_figure"""

from pathlib import Path

from matplotlib.figure import Figure

import ptsjax
from ptsjax.report.style import to_png

ROOT = Path(__file__).parents[1]

if __name__ == "__main__":
    fit = ptsjax.estimate(ROOT / "configs" / "minimal.toml").fit()
    figure = Figure((10, 5.6), layout="constrained")
    top, bottom = figure.subplots(2, 1, height_ratios=(3, 2), sharex=True)
    ptsjax.figures.pts_diagram(top, fit)
    ptsjax.figures.queue_cycles(bottom, fit)
    (ROOT / "docs" / "queues.png").write_bytes(to_png(figure, 110))
