"""The report and the map of what was found, in Chromium, by mouse and keyboard.

Every test fails on an error in the console, on a dialog, and on any request but for its own file.
"""

import numpy as np
import pytest

from benchmarks.made_district import (
    browser_path,
    failed_estimate,
    grid,
    junction,
    made_estimate,
    made_results,
    made_study,
    random_estimates,
    street,
)
from ptsjax.errors import Cause, Finding
from ptsjax.report.found_map import render_found_map
from tests.test_district_report import CREDIT, IN_UTM, TEE, UTM, in_degrees, without, written

playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
pytestmark = pytest.mark.skipif(
    not browser_path(), reason="chromium is not installed: `make test` installs it where it may"
)

NASTY = [
    "</script><script>alert(1)</script>",
    "<img src=x onerror=alert(1)>",
    "<!-- \"a\" & 'b' {{ 7 }} \\",
    "=cmd() 東京 شارع",
    "__proto__",
]
TIMING = "Its cycle is 90 s."
LEFT = "Oak, NB to EB leg"
"""A left turn, with 500 veh/h and 90 s of delay in the morning."""
DARKEST, PALEST = (0x3B, 0x0F, 0x5C), (0xFF, 0xF3, 0xB0)


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        try:
            launched = driver.chromium.launch(executable_path=browser_path())
        except playwright.Error as error:
            pytest.skip(f"chromium does not start: {error.message.splitlines()[0]}")
        yield launched.new_page()
        launched.close()


@pytest.fixture
def visit(browser):
    """The tests share one tab, since a new one costs more than any of them."""
    page, faults, opened = browser, [], []
    listeners = {
        "console": lambda line: line.type in ("error", "warning") and faults.append(line.text),
        "pageerror": lambda error: faults.append(error.stack),
        "request": lambda request: request.url in opened or faults.append(request.url),
        "dialog": lambda dialog: (faults.append(dialog.message), dialog.dismiss()),
    }

    def go(path, width=1300, height=800):
        opened.append(path.as_uri())
        page.goto("about:blank")
        page.set_viewport_size({"width": width, "height": height})
        page.goto(path.as_uri())
        settle(page)
        return page

    for event, listener in listeners.items():
        page.on(event, listener)
    yield go
    settle(page)
    for event, listener in listeners.items():
        page.remove_listener(event, listener)
    assert not faults


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """In degrees. Elm is 400 m east of Oak, and Ash 400 m north of it."""
    folder, (x, y) = tmp_path_factory.mktemp("report"), IN_UTM
    movements = in_degrees(
        junction("Elm", (x + 400, y), TEE)
        + junction("Oak", (x, y))
        + junction("Ash", (x, y + 400), TEE)
    )
    main = street([UTM.transform(x - 300, y), UTM.transform(x + 700, y)], "Main St", 0)
    periods = [{"name": "am", "end": "12:00"}, {"name": "pm", "start": "12:00"}]
    study = made_study(
        movements, folder, {"features": [main], "attribution": CREDIT}, period=periods
    )

    def estimate(keys, period):
        if keys["intersection"] == "Ash":
            return failed_estimate(keys["id"], period)
        if keys["intersection"] == "Elm":
            return made_estimate(keys["id"], period, 90, 15 if period == "am" else 70, failing=0.3)
        if (keys["id"], period) != (LEFT, "am"):
            return made_estimate(keys["id"], period, 180, 5, failing=0.01)
        made = made_estimate(LEFT, period, 500, 90, failing=0.01)
        made.details = made.details | {"inputs": {"timing": {"summary": TIMING}}}
        made.warnings = [Finding(Cause.MISFIT, "Its queue spills back.")]
        return made

    estimates = [estimate(keys, period) for keys in movements for period in ("am", "pm")]
    made_results(study, estimates).write(folder / "out")
    return folder / "out" / "report.html"


def settle(page):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")


def targets(page):
    """Where each arrow, junction and place left out is drawn, by name, in the map's pixels."""
    settle(page)
    pairs = page.evaluate("""explorer.map.targets.map(
        (each) => [explorer.describe(each).split("\\n")[0], each.at])""")
    return {name: np.array(at) for name, at in pairs}


def click(page, name):
    x, y = targets(page)[name]
    page.click("#marks", position={"x": x, "y": y})


def colours_near(page, name, reach=8):
    box = [*(targets(page)[name] - reach).round(), 2 * reach, 2 * reach]
    read = """(box) => {
        const copy = new OffscreenCanvas(box[2], box[3]).getContext("2d");
        copy.drawImage(marks, -box[0], -box[1]);
        return [...copy.getImageData(0, 0, box[2], box[3]).data];
    }"""
    return {tuple(each[:3]) for each in np.reshape(page.evaluate(read, box), (-1, 4))}


def ranked(page):
    cells = page.locator("#ranking td:nth-child(2)")
    return cells.evaluate_all("(cells) => cells.map((cell) => cell.firstChild.data)")


def words(page, selector):
    return " ".join(page.inner_text(selector).split())


def test_it_opens_on_a_true_map_with_the_worst_signal_chosen(visit, report):
    page = visit(report)
    assert (
        page.locator("#map").bounding_box()["y"] < 120
        and page.inner_text("#map .credit").strip() == CREDIT
    )
    at = targets(page)
    metres_per_pixel = (
        float(page.inner_text("#scale").removesuffix(" m"))
        / page.locator("#scale").bounding_box()["width"]
    )
    assert (at["Elm"] - at["Oak"]) * metres_per_pixel == pytest.approx([400, 0], abs=8)
    assert (at["Ash"] - at["Oak"]) * metres_per_pixel == pytest.approx([0, -400], abs=8)
    west, south = (at[LEFT] - at["Oak"]) * (-1, 1)
    assert south > 20 and west > 0 and len(at) == 3 + 24
    assert ranked(page) == ["Oak", "Elm", "Ash"] and page.inner_text("#junction h3") == "Oak"
    # 500 x 90 + 11 x 180 x 5 seconds an hour
    assert words(page, "#ranking [aria-current] td:nth-child(3) > b") == "15"
    assert "6 of 6 without delay" in page.inner_text("#ranking tbody tr:last-child")
    assert LEFT in page.text_content("main") and page.locator("main h2#volumes").count() == 1


def test_a_click_on_an_arrow_gives_its_detail(visit, report):
    page = visit(report)
    click(page, LEFT)
    card = words(page, "#card")
    for text in (LEFT, "warning. Its queue spills back.", TIMING, "(veh/h) 500 400–600"):
        assert text in card
    assert "90.0 72.0–108.0" in card and "back of queue (m) 100 80–120" in card
    assert "500* 400–600" in page.text_content("#junction [aria-current] title")
    page.keyboard.press("Escape")
    assert page.is_hidden("#card")
    click(page, "Ash, EB to WB leg")
    assert "failed. No probes." in words(page, "#card") and not page.locator("#card td").count()
    page.click("#card .close")
    assert page.is_hidden("#card")


def test_colours_follow_the_switch_and_the_period(visit, report):
    page = visit(report)
    assert DARKEST in colours_near(page, LEFT) and "over 80" in page.inner_text("#legend")
    page.click("#colours >> text=Volume")
    assert (0x2C, 0x7F, 0xB8) in colours_near(page, LEFT) and "400–800" in words(page, "#legend")
    page.click("#colours >> text=Status")
    assert (0xE6, 0x9F, 0x00) in colours_near(page, LEFT) & colours_near(page, "Oak")
    assert (0x22, 0x22, 0x22) in colours_near(page, "Ash")
    page.click("#colours >> text=Delay")
    click(page, LEFT)
    page.select_option("#period", "pm")
    assert PALEST in colours_near(page, LEFT) and ranked(page) == ["Elm", "Oak", "Ash"]
    assert "180 144–216" in words(page, "#card")


def test_the_ranking_sorts_and_is_linked_with_the_map(visit, report):
    page = visit(report)
    page.click("#ranking th >> text=Split failures")
    assert ranked(page) == ["Elm", "Oak", "Ash"]
    page.click("#ranking th >> text=Split failures")
    assert ranked(page) == ["Oak", "Elm", "Ash"]  # the unknown one stays last
    page.click("#ranking th >> text=Signal")
    assert ranked(page) == ["Ash", "Elm", "Oak"]
    click(page, "Elm")
    assert "Elm" in page.inner_text("#ranking [aria-current]")
    assert page.locator("#junction .turn").count() == 6
    for _ in range(2):
        page.click("#zoom-in")
    assert "Ash" not in targets(page)
    page.locator("#ranking tbody tr", has_text="Ash").press("Enter")
    box = page.locator("#map").bounding_box()
    assert targets(page)["Ash"] == pytest.approx([box["width"] / 2, box["height"] / 2], abs=2)


def test_the_map_pans_and_zooms_and_a_far_junction_is_one_mark(visit, report):
    page = visit(report)
    before, top = targets(page), page.locator("#map").bounding_box()["y"]
    page.mouse.move(*before[LEFT] + (0, top))
    assert "500 veh/h, 90 s delay" in page.inner_text("#tip")
    page.mouse.down()
    page.mouse.move(*before[LEFT] + (60, top - 40), steps=3)
    page.mouse.up()
    moved = targets(page)
    assert moved["Oak"] - before["Oak"] == pytest.approx([60, -40], abs=1)
    assert page.is_hidden("#card")
    page.mouse.move(*moved["Oak"] + (0, top))
    for _ in range(3):
        page.mouse.wheel(0, 240)
        settle(page)
    far = targets(page)
    assert far.keys() == {"Oak", "Elm", "Ash"} and far["Oak"] == pytest.approx(moved["Oak"], abs=2)
    assert (0xF5, 0x8B, 0x3C) in colours_near(page, "Oak")  # its mean delay is 22 s
    page.click("#zoom-all")
    assert targets(page)["Oak"] == pytest.approx(before["Oak"])


def test_two_fingers_zoom(visit, report):
    page = visit(report)
    before, session = targets(page), page.context.new_cdp_session(page)
    for kind, reach in (("touchStart", 100), ("touchMove", 75), ("touchMove", 50), ("touchEnd", 0)):
        fingers = [{"id": side + 1, "x": 400 + side * reach, "y": 400} for side in (-1, 1) if reach]
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
        settle(page)
    after = targets(page)
    assert after["Elm"] - after["Oak"] == pytest.approx((before["Elm"] - before["Oak"]) / 2, abs=3)


def test_the_card_never_covers_its_junction(visit, report):
    page = visit(report, 1100, 700)
    for name in (LEFT, "Elm, EB to WB leg"):
        page.click("#zoom-all")
        click(page, name)
        card, (x, _) = page.locator("#card").bounding_box(), targets(page)[name]
        assert not card["x"] - 20 < x < card["x"] + card["width"] + 20
        page.keyboard.press("Escape")


def test_a_narrow_screen_scrolls_only_downwards(visit, report):
    page = visit(report, 380, 740)
    click(page, "Elm")
    page.locator("#junction .turn").first.click()
    assert "Elm" in page.inner_text("#card h3")
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


@pytest.mark.parametrize("left_hand", [False, True])
def test_a_diagram_has_each_turn_in_its_place(visit, tmp_path, left_hand):
    five = {"NB": 90, "SB": 270, "EB": 0, "WB": 180, "SWB": 225}
    page = visit(written(tmp_path, junction("A", (1000, 0), five, left_hand)) / "report.html")
    middles = page.evaluate("""Object.fromEntries(
        [...junction.querySelectorAll(".turn")].map((turn) => {
            const box = turn.querySelector("rect").getBoundingClientRect();
            const name = turn.textContent.split(":")[0].slice(3);
            return [name, [box.x + box.width / 2, box.y + box.height / 2]];
        }))""")
    assert len(middles) == 20
    across = [middles[f"NB to {leg} leg"][0] for leg in ("EB", "SB", "SWB", "WB")]
    assert across == sorted(across)
    (north_x, north_y), (south_x, south_y) = middles["NB to SB leg"], middles["SB to NB leg"]
    assert north_y > south_y and (north_x < south_x) == left_hand
    assert "NB 1,440" in page.text_content("#junction svg")


def test_distances_alone_give_the_ranking_and_diagrams(visit, tmp_path):
    odd = junction("B", headings={"from town": 0, "to town": 180})
    movements = without(junction("A") + odd, "path", "stop_bar")
    movements += without([movements[0] | {"id": "lone"}], "intersection")
    page = visit(written(tmp_path, movements) / "report.html")
    assert not page.locator("#map").count() and ranked(page) == ["A", "B"]
    assert "leaves out 1 of 15 movements" in page.inner_text("header")
    page.click("nav >> text=Diagrams")
    page.locator("#diagrams figure", has_text="Not to compass").locator(".turn").first.click()
    assert page.inner_text("#card h3").startswith("B, from town")
    assert page.locator("#diagrams .turn").count() == 14


def nasty_district():
    movements = [
        junction(name, (1000 + 300 * at, 0), TEE)[0]
        | {"id": f"{name}!", "approach": name, "turn": name}
        for at, name in enumerate(NASTY)
    ]
    lines = [street([[900, 90 * at + 90], [2300, 90 * at + 90]], n) for at, n in enumerate(NASTY)]
    return movements, {"features": lines, "attribution": NASTY[1]}


def names_on_the_streets(page):
    return page.evaluate("""() => {
        const names = [];
        streets.getContext("2d").fillText = (name) => names.push(name);
        explorer.map.moved = true;
        explorer.map.draw();
        return names;
    }""")


def test_names_stay_text_in_the_report(visit, tmp_path):
    movements, streets = nasty_district()
    periods = [{"name": NASTY[0], "end": "12:00"}, {"name": NASTY[2], "start": "12:00"}]
    study = made_study(movements, tmp_path, streets, period=periods)
    estimates = [
        made_estimate(each["id"], period["name"], notes=[NASTY[1]], turns=NASTY)
        for each in movements
        for period in periods
    ]
    made_results(study, estimates).write(tmp_path / "out")
    page = visit(tmp_path / "out" / "report.html")
    assert ranked(page) == NASTY and set(names_on_the_streets(page)) == set(NASTY)
    assert page.locator("option").all_text_contents() == [NASTY[0], NASTY[2]]
    for name in NASTY:
        page.locator("#ranking tbody tr", has_text=name).click()
        page.click("#junction .turn")
        assert page.inner_text("#card h3") == f"{name}!" and NASTY[1] in page.inner_text("#card")
    assert page.inner_text("#map .credit").strip() == NASTY[1]
    assert (page.locator("img").count(), page.locator("script").count()) == (0, 2)


def found_map(folder, movements, streets, left_out):
    features = [
        {
            "geometry": {"type": kind, "coordinates": each[key]},
            "properties": {"movement": each["id"]},
        }
        for each in movements
        for kind, key in (("LineString", "path"), ("Point", "stop_bar"))
    ]
    listed = [
        each | {"lanes_guessed": not at, "probes": 40 + at, "signal": "infer", "note": NASTY[1]}
        for at, each in enumerate(movements)
    ]
    page = render_found_map(streets, {"features": features}, listed, left_out)
    (folder / "map.html").write_text(page, encoding="utf-8")
    return folder / "map.html"


def test_the_map_of_what_was_found_and_left_out(visit, tmp_path):
    movements, streets = nasty_district()
    left_out = [{"name": f"{NASTY[0]}?", "x": 1500, "y": -150, "reason": "Nobody waits in cycles."}]
    page = visit(found_map(tmp_path, movements, streets, left_out))
    assert page.inner_text("h1") == "5 movements found at 5 signals"
    assert set(names_on_the_streets(page)) == set(NASTY)
    assert (0xE6, 0x9F, 0x00) in colours_near(page, f"{NASTY[0]}!")
    click(page, f"{NASTY[0]}!")
    assert "Probes 40 Lanes 1, a guess" in words(page, "#card") and NASTY[1] in words(page, "#card")
    page.keyboard.press("Escape")
    click(page, f"{NASTY[0]}?")
    assert "Left out. Nobody waits in cycles." in words(page, "#card")
    assert "Nobody waits" in page.inner_text("#left-out [aria-current]")
    assert not page.locator("img").count()


def test_a_map_on_which_nothing_was_found_says_why(visit, tmp_path):
    left_out = [{"name": "Oak", "x": 9.7, "y": 50.9, "reason": "No probes."}]
    page = visit(found_map(tmp_path, [], {"features": [], "attribution": CREDIT}, left_out))
    page.click("#left-out >> text=No probes.")
    assert page.inner_text("#card h3") == "Oak" and "Oak" in targets(page)


def test_a_large_district_draws_only_what_is_in_sight(visit, tmp_path):
    movements, streets = grid(7)
    study = made_study(movements, tmp_path, streets)
    results = made_results(study, random_estimates(study))
    results.write(tmp_path / "out")
    page = visit(tmp_path / "out" / "report.html")
    assert ranked(page) == results.ranking["intersection"].to_list()
    assert len(targets(page)) == 49 and page.locator("#diagrams svg").count() < 10
    page.click("#ranking tbody tr")
    assert 13 <= len(targets(page)) < len(movements) / 2
