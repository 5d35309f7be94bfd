"""The results as GeoJSON: each movement's path in each period, with flat properties."""

import json
from typing import Any

from ptsjax.fitting.estimate import Estimate
from ptsjax.report.district import District
from ptsjax.report.ranking import known
from ptsjax.report.tables import MEASURES, estimates_table, rounded

DEGREE_DIGITS, PLANAR_DIGITS = 7, 2
"""About a centimetre."""
_LOCAL_CRS = (
    'LOCAL_CS["The study\'s plane",LOCAL_DATUM["Unknown",32767],UNIT["{unit}",{metres:.12g}],'
    'AXIS["Easting",EAST],AXIS["Northing",NORTH]]'
)


def to_geojson(district: District, estimates: list[Estimate]) -> bytes:
    assert district.plane
    digits = DEGREE_DIGITS if district.plane.geographic else PLANAR_DIGITS
    places = {member.id: at for at, member in enumerate(district.members)}
    junctions = {at: each.name for each in district.junctions for at in each.members}
    # A GIS shows no member that it does not know, so each feature carries the credit too.
    credit = {"attribution": district.attribution} if district.attribution else {}
    features = []
    rows = estimates_table(estimates).fill_nan(None).iter_rows(named=True)
    for number, (estimate, properties) in enumerate(zip(estimates, rows, strict=True)):
        at = places[estimate.movement]
        member, (x, y) = district.members[at], district.bars[at].round(digits).tolist()
        properties |= {"intersection": junctions[at], "approach": member.approach}
        properties |= {"turn": member.turn, "stop_bar_x": x, "stop_bar_y": y}
        for name in MEASURES:
            values = rounded(known(estimate.measures.get(name)), 3)
            properties |= zip((name, f"{name}_low", f"{name}_high"), values, strict=True)
        line = {"type": "LineString", "coordinates": district.paths[at].round(digits).tolist()}
        features.append(
            {"type": "Feature", "id": number, "geometry": line, "properties": properties | credit}
        )
    document: dict[str, Any] = {"type": "FeatureCollection", **credit}
    if not district.plane.geographic:
        # Without it a GIS takes them for degrees. RFC 7946 dropped the member, but GDAL reads it.
        metres = district.plane.scale[0]
        name = _LOCAL_CRS.format(unit="metre" if metres == 1 else "unit", metres=metres)
        document["crs"] = {"type": "name", "properties": {"name": name}}
    document["features"] = features
    return json.dumps(document, ensure_ascii=False, separators=(",", ":")).encode()
