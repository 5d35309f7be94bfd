"""Studies saved as real users' files are: each is read as its clean twin, or its fault is named."""

import re
import tomllib
from functools import cache

import ptsjax
from benchmarks.harness import Row, arguments, show
from benchmarks.traffic import SHARED

FOLDER = SHARED / "awkward-files"


@cache
def outcome(name: str) -> Row:
    try:
        return ptsjax.estimate(FOLDER / name / "study.toml").estimates.row(0, named=True)
    except ptsjax.InputError as refusal:
        return {"status": "refused", "message": str(refusal), "volume_vph": None}


def judge(name: str) -> list[str]:
    """The case, what it should give, its status, its error against the twin, and the verdict."""
    expected = tomllib.loads((FOLDER / name / "expect.toml").read_text())
    found, twin = outcome(name), outcome(expected["twin"])["volume_vph"]
    error = found["volume_vph"] / twin - 1 if found["volume_vph"] and twin else None
    met = {
        "same": error is not None and abs(error) <= expected.get("tolerance", 0),
        "named": found["status"] != "ok"
        and bool(re.search(expected.get("cause", "$^"), found["message"] or "", re.I)),
    }
    verdict = " and ".join(way for way in expected["outcome"].split("-or-") if met[way])
    shown = "" if error is None else f"{100 * error:+.1f}"
    return [name, expected["outcome"], found["status"], shown, verdict or "FAILS"]


if __name__ == "__main__":
    options = arguments(__doc__)
    if not FOLDER.exists():
        raise SystemExit("The awkward files are skipped: ../shared is absent.")
    names = sorted(path.parent.name for path in FOLDER.glob("*/expect.toml"))
    names = [name for name in names if options.only in name and not name.startswith("clean-")]
    rows = [judge(name) for name in names[: 1 if options.small else None]]
    passed = sum(row[-1] != "FAILS" for row in rows)
    show(
        f"{passed} of {len(rows)} pass with default settings",
        ["case", "should be", "status", "volume against the twin %", "is"],
        rows,
    )
    raise SystemExit(passed < len(rows))
