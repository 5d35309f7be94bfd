"""The whole of discovery: read, bring into one plane, match, and survey."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ptsjax.discovery.frame import Frame, find_frame
from ptsjax.discovery.graph import Graph, links_around
from ptsjax.discovery.matching import match
from ptsjax.discovery.probes import read_probes
from ptsjax.discovery.survey import Survey, survey
from ptsjax.discovery.tracks import make_fixes
from ptsjax.errors import InputError
from ptsjax.inputs.schema import StudyKeys
from ptsjax.maps.reading import read_network

MOST = 0.7
"""On the right map, more than this share of the points in its area lie on its streets."""
MISFIT = (
    "The map may lack streets, or the two may be in different datums: Chinese feeds are often in "
    "GCJ-02, some hundreds of metres from WGS-84."
)


@dataclass(frozen=True)
class Discovery:
    survey: Survey
    graph: Graph
    frame: Frame
    attribution: str | None


def discover(
    files: list[Path], path: Path, keys: StudyKeys, say: Callable[[str], None]
) -> Discovery:
    network = read_network(path)
    say(f"{network.source}: {len(network.links):,} links.")
    probes = read_probes(files, keys)
    frame = find_frame(probes.points, probes.source, network, keys)
    if probes.share < 1 and frame.share_on_map < MOST:
        # Of a region's feed, the sample should be spent on the map's area.
        del probes
        probes = read_probes(files, keys, frame.box)
    source, sampled = probes.source, f", of which {probes.share:.0%} of the trips are used"
    say(f"{source}: {probes.rows:,} rows{sampled * (probes.share < 1)}.")
    fixes = make_fixes(probes.points, frame.of_probes(probes.points["x"], probes.points["y"]))
    del probes
    links = links_around(network.links, frame.of_map(network.links), fixes.place)
    graph = Graph(links, network.ends_at_bars) if links else None
    routes = match(graph, fixes) if graph else None
    if graph is None or routes is None:
        raise InputError(f"{source}: no point lies on a street of {network.source}. {MISFIT}")
    if (share := len(routes.fixes) / (len(fixes) * frame.share_on_map)) < MOST:
        say(
            f"Only {share:.0%} of the distance driven in the map's area is on its streets. {MISFIT}"
        )
    del fixes
    return Discovery(survey(graph, routes), graph, frame, network.attribution)
