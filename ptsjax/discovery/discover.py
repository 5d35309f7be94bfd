"""The whole of discovery: read, bring into one plane, match, and survey."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ptsjax.discovery.areas import Areas
from ptsjax.discovery.frame import Frame, find_frame
from ptsjax.discovery.graph import Graph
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
    if probes.assumes_utc:
        say("There is no --timezone, so signal plans and periods will follow the day in UTC.")
    place = frame.of_probes(probes.points["x"], probes.points["y"])
    areas = Areas(make_fixes(probes.points, place))
    del probes, place
    links = areas.links(network.links, frame.of_map(network.links))
    if not links:
        raise InputError(f"{source}: no point lies on a street of {network.source}. {MISFIT}")
    graph, fixes = Graph(links, network.ends_at_bars), areas.fixes(links)
    del areas
    routes = match(graph, fixes) if len(fixes) else None
    if (
        len(fixes)
        and (share := len(routes.fixes if routes else ()) / len(fixes)) < MOST * frame.share_on_map
    ):
        say(f"Only {share:.0%} of the driving near signals is on the map's streets. {MISFIT}")
    del fixes
    found = survey(graph, routes) if routes else Survey(keeps_left=False)
    return Discovery(found, graph, frame, network.attribution)
