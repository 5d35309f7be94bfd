"""Each kind of map file gives the links, lanes and signals that it states."""

import gzip

import numpy as np
import osmium
import pytest

from ptsjax import limits
from ptsjax.errors import InputError
from ptsjax.maps.network import OSM_CREDIT, Signal
from ptsjax.maps.reading import read_network
from tests.town import TO_DEGREES, Town, gmns_tables, osm_text, sumo_text, write_folder

STREET = [(0, 0), (100, 0), (200, 0)]
ROAD = {"highway": "primary"}


def read(tmp_path, text, name="map.osm"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_network(tmp_path / name)


def outline(network):
    return sorted((k.shape.round(7).tolist(), k.name, k.signal) for k in network.links)


def test_ways_are_cut_at_junctions_and_signals_only(tmp_path):
    network = read(tmp_path, Town().osm("stop lines"))
    # Four arms, each cut at its stop line, in both directions.
    assert len(network.links) == 16 and network.geographic and network.attribution == OSM_CREDIT
    assert len(read(tmp_path, Town().osm("centre")).links) == 8
    west = min(network.links, key=lambda link: link.shape[0, 0])
    np.testing.assert_allclose(west.shape, [TO_DEGREES(-400, 0), TO_DEGREES(-14, 0)], atol=1e-7)
    assert (west.name, west.rank, west.signal) == ("Main St", 1, Signal.NEARBY)


def test_every_way_of_saving_openstreetmap_reads_alike(tmp_path):
    text = Town().osm()
    plain = outline(read(tmp_path, text))
    with osmium.SimpleWriter(str(tmp_path / "map.osm.pbf")) as writer:
        for item in osmium.FileProcessor(str(tmp_path / "map.osm")):
            writer.add(item)
    assert outline(read_network(tmp_path / "map.osm.pbf")) == plain
    head, root, *rows, end = text.split("\n")
    saved = {
        "map.osm.gz": gzip.compress(text.encode()),
        "map.osm.xml.gz": gzip.compress(text.encode()),
        "export": "\ufeff" + text.replace("\n", "\r\n"),
        "overpass.osm": "\n".join([head, root, *rows[::-1], end]),
        "editor.osm": text.replace('id="', 'id="-').replace('ref="', 'ref="-'),
        "merged.osm": "\n".join([head, root, *rows, rows[-1], end]),
    }
    for name, content in saved.items():
        assert outline(read(tmp_path, content, name)) == plain, name


def test_a_way_that_leaves_the_extract_keeps_its_part_inside(tmp_path):
    rows = osm_text([([*STREET, (300, 0)], ROAD | {"oneway": "yes"})]).split("\n")
    (link,) = read(tmp_path, "\n".join(row for row in rows if 'node id="4"' not in row)).links
    assert (link.start, link.end, len(link.shape)) == ("1", "3", 3)


@pytest.mark.parametrize(
    "tags, lanes",
    [
        ({}, {"1": None, "3": None}),
        ({"lanes": "4"}, {"1": 2, "3": 2}),
        ({"lanes": "3"}, {"1": None, "3": None}),
        ({"lanes": "3", "lanes:backward": "1"}, {"1": 2, "3": 1}),
        ({"lanes": "5", "lanes:both_ways": "1"}, {"1": 2, "3": 2}),
        ({"lanes": "3", "oneway": "yes"}, {"1": 3}),
        ({"lanes": "3", "oneway": "-1", "lanes:bus": "1"}, {"3": 2}),
        ({"lanes": "2", "junction": "roundabout"}, {"1": 2}),
        ({"lanes": "2;3", "oneway": "yes"}, {"1": None}),
        ({"lanes": "99", "oneway": "yes"}, {"1": None}),
        ({"turn:lanes:forward": "left||right"}, {"1": 3, "3": None}),
        ({"oneway": "yes", "turn:lanes": "left||right", "vehicle:lanes": "yes|no|yes"}, {"1": 2}),
    ],
)
def test_lanes_by_direction(tmp_path, tags, lanes):
    links = read(tmp_path, osm_text([(STREET, ROAD | tags)])).links
    assert {link.start: link.lanes for link in links} == lanes


@pytest.mark.parametrize(
    "tags, forward, backward",
    [
        ({"highway": "traffic_signals"}, "NEARBY", "NEARBY"),
        ({"highway": "traffic_signals", "traffic_signals:direction": "backward"}, "NONE", "FACING"),
        ({"highway": "traffic_signals", "traffic_signals": "blinker"}, "NONE", "NONE"),
        ({"highway": "crossing", "crossing": "traffic_signals"}, "CROSSING", "CROSSING"),
    ],
)
def test_which_way_a_signal_faces(tmp_path, tags, forward, backward):
    links = read(tmp_path, osm_text([(STREET, ROAD)], {(100, 0): tags})).links
    assert {k.start: k.signal.name for k in links if k.end == "2"} == {"1": forward, "3": backward}


def test_a_sumo_network_gives_each_turns_lanes_and_signal(tmp_path):
    town = Town(lanes={("EB", "through"): [1, 2], ("EB", "right"): [2]})
    text = sumo_text(town, free=[("EB", "right")])
    network = read(tmp_path, gzip.compress(text.encode()), "town.net.xml.gz")
    link = next(each for each in network.links if each.id == "EB in")
    assert (link.lanes, link.controller, link.name) == (3, "J7", "Main St")
    assert link.exits == {"NB out": ({2}, True), "EB out": ({0, 1}, True), "SB out": ({0}, False)}
    np.testing.assert_allclose(link.shape[-1], town.bar("EB", 1), atol=0.01)
    np.testing.assert_allclose(network.to_degrees(30.0, 40.0), TO_DEGREES(30, 40))
    assert network.ends_at_bars and network.attribution is None
    made = '<!-- <osm-files value="a.osm"/> -->\n' + sumo_text(town, projected=False)
    network = read(tmp_path, made, "b.net.xml")
    assert (network.to_degrees, network.attribution) == (None, OSM_CREDIT)


GMNS = {
    "NODE.csv": "node_id;x_coord;y_coord;ctrl_type\n1;0;0;\n2;500,5;0;signal\n3;500,5;400;none",
    "link.csv": "link_id,from_node_id,to_node_id,directed,geometry_id,lanes,facility_type,"
    "allowed_uses\n"
    'a,1.0,2,TRUE,g,2,arterial,all\nb,2,3,0,,,,\nc,1,3,1,,,,"WALK, BIKE"\nd,1,3,1,,,sidewalk,',
    "geometry.csv": 'geometry_id,geometry\ng,"LINESTRING (500.5 0, 250 20, 0 0)"',
    "movement.csv": "ib_link_id,ob_link_id,start_ib_lane,end_ib_lane,ctrl_type\na,b,-1,1,signal",
    "config.csv": "dataset_name,crs\nFrom OSM,32633",
}


def test_a_gmns_folder(tmp_path):
    network = read_network(write_folder(tmp_path / "net", GMNS))
    assert [(k.start, k.end, k.lanes, k.rank, k.signal.name) for k in network.links] == [
        ("1", "2", 2, 1, "FACING"),
        ("2", "3", None, 3, "NONE"),
        ("3", "2", None, 3, "NEARBY"),
    ]
    assert network.links[0].shape.tolist() == [[0, 0], [250, 20], [500.5, 0]]
    assert network.links[0].exits == {"b": ({-1, 1}, True)}
    assert (network.crs, network.geographic, network.attribution) == ("32633", False, OSM_CREDIT)
    assert read_network(write_folder(tmp_path / "degrees", gmns_tables()) / "link.csv").geographic


@pytest.mark.parametrize(
    "table, old, new, message",
    [
        ("link.csv", "b,2,3", "b,2,9", r'link.csv, \w+ 3: to_node_id "9" is not in node.csv'),
        ("NODE.csv", ";400;", ";north;", r'NODE.csv, \w+ 4: y_coord "north" is not a number'),
        ("NODE.csv", ";400;", ";;", r"NODE.csv, \w+ 4: y_coord is empty"),
        ("NODE.csv", "\n3;", "\n2;", r'NODE.csv, \w+ 4: node_id "2" has two positions'),
        ("NODE.csv", "x_coord", "east", "NODE.csv: it has no column x_coord"),
        ("geometry.csv", "LINESTRING", "LINE", r"geometry.csv, \w+ 2: geometry .* not a WKT line"),
        ("config.csv", "32633", "nowhere", r'config.csv, \w+ 2: crs "nowhere" is unknown'),
    ],
)
def test_a_faulty_gmns_table_is_refused_with_its_place(tmp_path, table, old, new, message):
    with pytest.raises(InputError, match=message):
        read_network(write_folder(tmp_path, GMNS | {table: GMNS[table].replace(old, new)}))


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "the file is empty"),
        ("id,x,y\n1,2,3", "not a map that ptsjax reads"),
        (b"BZh91AY", "Unpack it"),
        (Town().osm()[:-200], r"OpenStreetMap: .*line \d+.*cut short"),
        (gzip.compress(Town().osm().encode())[:-30], "cannot be read"),
        (osm_text([(STREET, {"highway": "footway"})]), "no street that vehicles may use"),
        (osm_text([(STREET, ROAD)]).replace("<node", "<!--").replace("</node>", "-->"), "nodes"),
        ('<!DOCTYPE net [<!ENTITY a "b">]><net version="1.2"/>', "entities are not accepted"),
        (sumo_text(Town())[:-50], r"line \d+: broken XML"),
        (sumo_text(Town()).replace(' speed="12"', "", 1), "line 4: 'speed' is missing"),
    ],
    ids=lambda each: each[:20] if isinstance(each, str) else "bytes",
)
def test_a_faulty_file_is_refused_with_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"^city.*{message}"):
        read(tmp_path, content, "city")


def test_maps_past_the_limits_are_refused(tmp_path, monkeypatch):
    files = {"a.osm": Town().osm(), "a.net.xml": sumo_text(Town())}
    paths = [write_folder(tmp_path, files) / name for name in files]
    paths.append(write_folder(tmp_path / "gmns", gmns_tables()))
    monkeypatch.setattr(limits, "MAP_LINKS", 7)
    for path in paths:
        with pytest.raises(InputError, match=r"past the limit of 7 links\. Cut out"):
            read_network(path)
    for name in ("MAP_BYTES", "OSM_XML_BYTES"):
        monkeypatch.setattr(limits, name, 2**20)
    for root in ("osm", "net"):
        with pytest.raises(InputError, match="past the limit of 1 MiB, unpacked"):
            read(tmp_path, gzip.compress(f"<{root}>".encode() + b" " * 2**20), "small.gz")
