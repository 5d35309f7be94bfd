"""A page as one file: its template, with the styles, scripts and data inside."""

import base64
import hashlib
import json
from importlib.resources import files
from typing import Any

import jinja2
from markupsafe import Markup

_SHARED_SCRIPTS = ("dom", "arrows", "view", "streets", "map", "diagram", "table", "explorer")


def _asset(name: str) -> str:
    return (files("ptsjax.report") / "web" / name).read_text(encoding="utf-8")


def render_page(template: str, script: str, data: dict[str, Any] | None, **values: Any) -> str:
    """Without `data` the page has no script. With it, its policy lets only this one run."""
    policy, styles, code = "default-src 'none'; img-src data:; style-src 'unsafe-inline'", "", ""
    if data is not None:
        styles = _asset("explorer.css")
        code = "\n".join(_asset(f"{name}.js") for name in (*_SHARED_SCRIPTS, script))
        code = f'"use strict";\n{{\n{code}}}'  # the block keeps its names out of the window's
        digest = base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()
        policy += f"; script-src 'sha256-{digest}'"
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ptsjax.report", "web"),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    # With no "<" in it, no name can end the element that holds the data.
    text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return environment.get_template(template).render(
        policy=Markup(policy),
        styles=Markup(_asset("page.css") + styles),
        script=Markup(code),
        data=Markup(text),
        **values,
    )
