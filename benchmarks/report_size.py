"""How the district's report grows: writing it, and loading and using it in a browser.

With a file as its argument, it saves that report's first screen instead, as for docs/map.png:

    python -m benchmarks.report_size results/report.html screen.png
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from playwright.sync_api import Browser, Page, sync_playwright

from benchmarks import made_district
from benchmarks.harness import arguments, show

SCREEN = {"width": 1440, "height": 900}
SIDES, REPEATS = (4, 13), 7
"""Of the square of crossroads: 192 and 2,028 movements."""
PAINTED = "await new Promise(done => requestAnimationFrame(() => setTimeout(done)));"
WATCH_MAP = """(function watch() {
    if (window.explorer?.map?.targets.length) window.mapDrawn = performance.now();
    else requestAnimationFrame(watch);
})()"""
ACTIONS = {
    "nothing": "",
    "recolour": "document.querySelectorAll('#colours button')[(n + 1) % 4].click();",
    "sort": "document.querySelectorAll('#ranking th button')[1 + n % 4].click();",
    "pan the whole map": "explorer.map.view.pan(n % 2 ? 20 : -20, 0);",
    "click a row": "document.querySelectorAll('#ranking tbody tr')[n].click();",
    "click an arrow": """
        const { targets, view } = explorer.map;
        const arrows = targets.filter((each) => each.movement != null);
        view.on.click(...arrows[n].at);""",
    "pan among arrows": "explorer.map.view.pan(n % 2 ? 20 : -20, 0);",
}


def open_page(browser: Browser, report: Path) -> Page:
    page = browser.new_page(viewport=SCREEN)  # type: ignore[arg-type]
    page.add_init_script(WATCH_MAP)
    page.goto(report.resolve().as_uri())
    page.evaluate(f"async () => {{ {PAINTED} }}")
    return page


def write(side: int, folder: Path) -> dict[str, float]:
    movements, streets = made_district.grid(side)
    study = made_district.made_study(movements, folder, streets)
    estimates = made_district.random_estimates(study)
    figures: dict[str, float] = {"movements": len(movements), "streets": len(streets["features"])}
    for name, report in (("write without the report (ms)", False), ("write with it (ms)", True)):
        seconds = []
        for _ in range(3):
            began = time.perf_counter()
            made_district.made_results(study, estimates).write(folder / "out", report)
            seconds.append(time.perf_counter() - began)
        figures[name] = 1e3 * float(np.median(seconds))
    return figures | {"report.html (kB)": (folder / "out" / "report.html").stat().st_size / 1e3}


def use(browser: Browser, report: Path) -> dict[str, float]:
    """Each is the median time until the frame after it has been painted."""
    loads = []
    for _ in range(3):
        page = open_page(browser, report)
        loads.append(page.evaluate("[window.mapDrawn, performance.now()]"))
        page.close()
    names = ("load, until the map shows (ms)", "load, with every table (ms)")
    figures = dict(zip(names, np.median(loads, axis=0).tolist(), strict=True))
    page = open_page(browser, report)
    for name, action in ACTIONS.items():
        timed = f"""async (n) => {{
            const began = performance.now(); {action} {PAINTED} return performance.now() - began;
        }}"""
        figures[f"{name} (ms)"] = float(
            np.median([page.evaluate(timed, n) for n in range(REPEATS)])
        )
    page.close()
    return figures


def measure(browser: Browser, sides: tuple[int, int]) -> None:
    runs = []
    for side in sides:
        with tempfile.TemporaryDirectory() as name:
            runs.append(write(side, Path(name)) | use(browser, Path(name, "out", "report.html")))
    small, large = runs
    show(
        "The report of a district",
        ["", "small", "large", "ratio"],
        [
            (name, f"{small[name]:,.0f}", f"{large[name]:,.0f}", f"{large[name] / small[name]:.1f}")
            for name in small
        ],
    )


if __name__ == "__main__":
    if not (chromium := made_district.browser_path()):
        raise SystemExit("The report is skipped: chromium is not installed.")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        if len(sys.argv) == 3 and sys.argv[1].endswith(".html"):
            open_page(browser, Path(sys.argv[1])).screenshot(path=sys.argv[2])
        else:
            measure(browser, (3, 4) if arguments(__doc__).small else SIDES)
