"""Colours and export, shared by every figure."""

import io
import warnings

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with colour blindness can tell apart.
BLUE, SKY, ORANGE, VERMILION, GREEN, YELLOW, INK = (
    "#0072B2",
    "#56B4E9",
    "#E69F00",
    "#D55E00",
    "#009E73",
    "#F0E442",
    "#333333",
)


def finish(ax: Axes, title: str, x: str, y: str, legend: str | None = None) -> None:
    """Titles are never parsed as mathematics, since they may hold a user's text."""
    ax.set_title(
        "".join(letter for letter in title[:70] if letter.isprintable()),
        loc="left",
        fontsize=11,
        parse_math=False,
        usetex=False,
    )
    ax.set(xlabel=x, ylabel=y)
    ax.spines[["top", "right"]].set_visible(False)
    if legend:
        ax.legend(loc=legend, fontsize=8, framealpha=0.9, edgecolor="none")  # type: ignore[call-overload]


def to_png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format="png", dpi=dpi, metadata={"Software": None})
    return buffer.getvalue()
