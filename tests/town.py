"""A crossroads of known shape, as maps in each format and as probes that queue at its signal.

Everything is in metres east and north of its centre. Nothing here comes from ptsjax.
"""

from dataclasses import dataclass, field
from xml.sax.saxutils import quoteattr

import numpy as np
import polars as pl
import pyproj

PROJECTION = "+proj=tmerc +lat_0=48.2 +lon_0=16.4 +ellps=WGS84"
TO_DEGREES = pyproj.Transformer.from_crs(PROJECTION, "EPSG:4326", always_xy=True).transform
AHEAD = {"EB": (1, 0), "NB": (0, 1), "WB": (-1, 0), "SB": (0, -1)}
QUARTERS = {"through": 0, "left": 1, "right": -1}
ARM_M, LANE_M, SPEED_MPS, ROW_M, HEADWAY_S = 400, 3.3, 12.0, 7.0, 2.0


def onto(approach, turn):
    names = list(AHEAD)
    return names[(names.index(approach) + QUARTERS[turn]) % 4]


@dataclass
class Town:
    """Main St runs east and west, and 5th Ave north and south."""

    bar_m: float = 14.0
    side: int = 1
    """1 where traffic keeps right."""
    median_m: float = 0.0
    """Between the two carriageways of Main St."""
    lanes: dict = field(default_factory=dict)
    """For an approach and turn, its lanes, from the road's middle. Else lane 0."""
    turns: tuple = tuple((approach, turn) for approach in AHEAD for turn in QUARTERS)
    control: str = "fixed"
    """Or actuated, dark (Main St has priority), or all-way stop."""
    hours: float = 1.0
    noise_m: float = 2.0
    interval_s: int = 3

    def across(self, heading, lane):
        """From the centre line to a lane."""
        east, north = AHEAD[heading]
        out = (lane + 0.5) * LANE_M + self.median_m / 2 * abs(east)
        return self.side * out * np.array([north, -east])

    def bar(self, approach, lane=0):
        return self.across(approach, lane) - self.bar_m * np.array(AHEAD[approach])

    def _line(self, approach, turn, lane):
        out = onto(approach, turn)
        before, after = self.across(approach, lane), self.across(out, lane * (turn == "through"))
        corner = before + after * (turn != "through")
        ends = np.array([AHEAD[approach], AHEAD[out]]) * ARM_M
        return np.array([before - ends[0], corner, after + ends[1]])

    def _release(self, rng, greens, approach, due):
        """When the first vehicle in a lane may go."""
        main = approach in ("EB", "WB")
        if self.control == "dark":
            return due if main else due + rng.exponential(14)
        if self.control == "all-way stop":
            return due + rng.uniform(2, 7)
        phase = np.searchsorted(greens, due, "right") - 1
        is_green = phase % 2 != main and due < greens[phase + 1] - 4
        return due if is_green else greens[phase + 1 + (phase % 2 != main)]

    def probes(self, seed=0):
        """Half of the vehicles, each of which drives, waits in its row, and drives on."""
        rng, count = np.random.default_rng(seed), int(self.hours * 3600 / 15) + 60
        lengths = rng.uniform(20, 70, count) if self.control == "actuated" else np.full(count, 45)
        greens, parts = np.cumsum(lengths) - 100.0, []
        for approach in AHEAD:
            turns = [turn for each, turn in self.turns if each == approach]
            weights = np.array([3.0 if turn == "through" else 1.0 for turn in turns])
            vehicles = int(self.hours * weights.sum() * (70 if approach in ("EB", "WB") else 30))
            last = {}
            for due in np.sort(rng.uniform(40, self.hours * 3600, vehicles)):
                turn = rng.choice(turns, p=weights / weights.sum())
                lane = rng.choice(self.lanes.get((approach, turn), [0]))
                passed, row = last.get(lane, (-np.inf, 0))
                free = max(due, passed + HEADWAY_S)
                passes = self._release(rng, greens, approach, free)
                row = row + 1 if free > due and passes == free else 0
                last[lane] = passes, row
                if self.control == "all-way stop":
                    due = free  # its queue creeps, so only the first vehicle stands
                if rng.random() < 0.5:
                    track = self._track(rng, self._line(approach, turn, lane), due, passes, row)
                    labels = {"vehicle_id": len(parts), "approach": approach, "turn": str(turn)}
                    parts.append(pl.DataFrame(track | labels))
        return pl.concat(parts)

    def _track(self, rng, line, due, passes, row):
        back_m = 1 + ROW_M * row
        times = np.array(
            [due - 32, due - back_m / SPEED_MPS, passes - back_m / SPEED_MPS, passes + 32]
        )
        at = ARM_M - self.bar_m + np.array([-32 * SPEED_MPS, -back_m, -back_m, 32 * SPEED_MPS])
        time = np.arange(times[0] + rng.uniform(0, self.interval_s), times[-1], self.interval_s)
        run = np.append(0, np.cumsum(np.hypot(*np.diff(line, axis=0).T)))
        error = (
            rng.normal(0, self.noise_m, 2) * 0.9 + rng.normal(0, self.noise_m, (len(time), 2)) * 0.4
        )
        x, y = (
            np.interp(np.interp(time, times, at), run, line[:, k]) + error[:, k] for k in (0, 1)
        )
        speed = np.where((time > times[1]) & (time < times[2]), 0, SPEED_MPS)
        return {"time": time.round(1), "x": x, "y": y, "speed": speed}

    def osm(self, signals="centre", names=("Main St", "5th Ave"), tags=None, set_back_m=None):
        """`signals` are on the junction's nodes, at the stop lines, on crossings, or none."""
        half, back = self.median_m / 2 * self.side, set_back_m or self.bar_m
        run = (-ARM_M, -back, 0, back, ARM_M)
        ys = sorted({-half, half})
        avenue = [(0, y) for y in (*run[:2], *ys, *run[3:])]
        ways = [(avenue, {"highway": "residential", "name": names[1]})]
        main = {"highway": "secondary", "name": names[0]} | (tags or {})
        if half:
            ways += [
                ([(x * way, -half * way) for x in run], main | {"oneway": "yes"}) for way in (1, -1)
            ]
        else:
            ways.append(([(x, 0) for x in run], main))
        lines = [(0, -back), (0, back), (-back, -half), (back, half)]
        light, crossing = (
            {"highway": "traffic_signals"},
            {"highway": "crossing", "crossing": "traffic_signals"},
        )
        marked = {
            "centre": {(0, y): light for y in ys},
            "stop lines": dict.fromkeys(lines, light),
            "crossings": dict.fromkeys(lines, crossing),
            "none": {},
        }
        return osm_text(ways, marked.get(signals) if isinstance(signals, str) else signals)


def osm_text(ways, node_tags=None, sign=1):
    """Ways are lists of places with their tags. Equal places are one node."""
    ids = {place: 0 for places, _ in ways for place in places}
    ids = {place: sign * number for number, place in enumerate(ids, 1)}

    def tagged(tags):
        return "".join(f"<tag k={quoteattr(k)} v={quoteattr(v)}/>" for k, v in tags.items() if v)

    rows = [
        '<node id="{}" lon="{:.7f}" lat="{:.7f}">{}</node>'.format(
            number, *TO_DEGREES(*place), tagged((node_tags or {}).get(place, {}))
        )
        for place, number in ids.items()
    ]
    for number, (places, tags) in enumerate(ways, 1):
        refs = "".join(f'<nd ref="{ids[place]}"/>' for place in places)
        rows.append(f'<way id="{sign * number}">{refs}{tagged(tags)}</way>')
    return "\n".join(
        ['<?xml version="1.0" encoding="UTF-8"?>', '<osm version="0.6">', *rows, "</osm>"]
    )


def in_degrees(probes):
    longitude, latitude = TO_DEGREES(probes["x"].to_numpy(), probes["y"].to_numpy())
    return probes.drop("x", "y").with_columns(longitude=longitude, latitude=latitude)


def sumo_text(town, projected=True, free=()):
    """Edges are named as `EB in` and `EB out`. The turns in `free` have no signal."""
    location = 'netOffset="0,0" convBoundary="0,0,1,1" origBoundary="0,0,1,1"'
    rows = [f'<location {location} projParameter="{PROJECTION if projected else "!"}"/>']
    for heading, ahead in AHEAD.items():
        count = 1 + max(max(town.lanes.get((heading, turn), [0])) for turn in QUARTERS)
        spans = {"in": (-ARM_M, -town.bar_m), "out": (town.bar_m, ARM_M)}
        for part, span in spans.items():
            ends = (f"{heading} start", "C") if part == "in" else ("C", f"{heading} end")
            name = "Main St" if ahead[0] else "5th Ave"
            rows.append(
                f'<edge id="{heading} {part}" from="{ends[0]}" to="{ends[1]}" name="{name}">'
            )
            for index in range(count):
                points = town.across(heading, count - 1 - index) + np.outer(span, ahead)
                shape = " ".join(f"{x:.2f},{y:.2f}" for x, y in points)
                rows.append(
                    f'<lane id="{heading}{part}_{index}" speed="12" length="9" shape="{shape}"/>'
                )
            rows.append("</edge>")
    for approach, turn in town.turns:
        count = 1 + max(max(town.lanes.get((approach, each), [0])) for each in QUARTERS)
        signal = "" if (approach, turn) in free else 'tl="J7" linkIndex="0"'
        rows += [
            f'<connection from="{approach} in" to="{onto(approach, turn)} out" toLane="0" '
            f'fromLane="{count - 1 - lane}" dir="s" state="o" {signal}/>'
            for lane in town.lanes.get((approach, turn), [0])
        ]
    return "\n".join(['<net version="1.20">', *rows, "</net>"])


def gmns_tables(convert=TO_DEGREES):
    """Each arm is one undirected link."""
    places = {"C": (0, 0)} | {name: ARM_M * np.array(ahead) for name, ahead in AHEAD.items()}
    nodes = [
        "{},{},{},{}".format(name, *convert(*place), "signal" * (name == "C"))
        for name, place in places.items()
    ]
    links = [
        f"{k},C,{k},false,{'Main St' if ahead[0] else '5th Ave'},1" for k, ahead in AHEAD.items()
    ]
    return {
        "node.csv": "\n".join(["node_id,x_coord,y_coord,ctrl_type", *nodes]),
        "link.csv": "\n".join(["link_id,from_node_id,to_node_id,directed,name,lanes", *links]),
    }


def write_folder(folder, tables):
    folder.mkdir(exist_ok=True)
    for name, text in tables.items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder
