"""Data flows one way: a layer imports only those before it."""

import re

from tests.helpers import ROOT

LAYERS = [
    "errors digest limits movement motion settings files process reference",
    "model",
    "inference",
    "timing",
    "inputs",
    "maps",
    "streets",
    "discovery",
    "passages",
    "fitting",
    "district",
    "batch",
    "simulate",
    "report figures",
    "api",
    "commands",
    "cli __main__ __init__",
]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}


def test_imports_go_one_way():
    for path in (ROOT / "ptsjax").rglob("*.py"):
        layer = path.relative_to(ROOT / "ptsjax").parts[0].removesuffix(".py")
        for imported in re.findall(r"from ptsjax(?:\.| import )(\w+)", path.read_text()):
            assert RANK[imported] <= RANK[layer], f"{path.name} imports {imported}"


def test_the_reference_shares_no_code():
    assert not re.search(
        r"(import|from) (jax|ptsjax)", (ROOT / "ptsjax" / "reference.py").read_text()
    )


def test_the_public_api_is_listed_in_the_docs():
    import ptsjax

    page = (ROOT / "docs" / "api.md").read_text()
    assert [
        name for name in (*ptsjax.__all__, *ptsjax.figures.__all__) if f"`{name}" not in page
    ] == []


def test_the_docs_give_the_priors_that_ship():
    from ptsjax.model.priors import BELIEFS

    page = (ROOT / "docs" / "model.md").read_text()
    for name, (_, centre, sd, source) in BELIEFS.items():
        assert re.search(
            rf"`{name}` \| [a-z ]+ \| {centre:g} \| {sd:g} \| {re.escape(source)}", page
        )
