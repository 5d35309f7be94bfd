"""Sizes past which input is refused. Each is well above real use."""

FILE_BYTES = 200 * 2**30
"""One table or zip archive, after decompression."""
SMALL_FILE_BYTES = 256 * 2**20
"""A study, GeoJSON or JSON file, which is read whole, or one line of JSON lines."""
WORKBOOK_BYTES = 2**30
"""An xlsx file, after decompression."""
MAP_BYTES = 512 * 2**20
"""An OpenStreetMap PBF file, a SUMO network or a GMNS table, after decompression."""
OSM_XML_BYTES = 4 * 2**30
"""After decompression. XML is streamed, and takes many times the bytes of PBF."""
MAP_LINKS = 1_000_000
"""Stretches of street between junctions, each direction counted."""
NESTING = 32
"""Levels of JSON, or of a nested column."""
WINDOW_DAYS = 400
PERIOD_HOURS = 3000
"""Observed for one movement in one period."""
GRID_SIZE = 5000
LANES = 12
QUEUE_STATES = 1024


def rung(sizes: tuple[int, ...], needed: float) -> int:
    """The first size that is enough, or the last. Few sizes mean few compiled programs."""
    return next((size for size in sizes if size >= needed), sizes[-1])
