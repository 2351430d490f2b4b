"""The page's files: as the service serves them, and joined into one for a report."""

import base64
import functools
import hashlib
import html
import json
import re
from collections.abc import Mapping
from importlib.resources import files
from typing import Any, NamedTuple

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_SIBLING = re.compile(r"""(\b(?:from|import)\s*")\./([\w-]+\.js")""")
_LINKED = re.compile(r'<(?:link rel="(\w+)" href|script type="module" src)="static/([\w.-]+)"[^>]*>(?:</script>)?')


class Asset(NamedTuple):
    content_type: str
    text: str


@functools.cache
def assets() -> dict[str, Asset]:
    """By file name."""
    found = {file.name: file for file in (files(__package__) / "static").iterdir()}
    return {
        name: Asset(_TYPES[suffix], file.read_text("utf-8"))
        for name, file in sorted(found.items())
        if (suffix := name.rpartition(".")[2]) in _TYPES
    }


def standalone(title: str, answers: Mapping[str, Any]) -> str:
    """A page that loads nothing, and takes the API's `answers`, by path, from within itself."""
    # A module at a data address has no folder, so its siblings get names that the import map resolves.
    modules = {
        f"softgauge/{name}": _data_address(asset._replace(text=_SIBLING.sub(r"\1softgauge/\2", asset.text)))
        for name, asset in assets().items()
        if name.endswith(".js")
    }
    import_map, starts = json.dumps({"imports": modules}), []

    def embed(linked: re.Match[str]) -> str:
        relation, name = linked.groups()
        if relation:
            return f'<link rel="{relation}" href="{_data_address(assets()[name])}">'
        starts.append(f'import "softgauge/{name}";')
        return f'<script type="module">{starts[-1]}</script>'

    page = _LINKED.sub(embed, assets()["index.html"].text)
    allowed = " ".join(_digest(script) for script in (import_map, *starts))
    policy = f"default-src 'none'; base-uri 'none'; style-src data:; img-src data:; script-src data: {allowed}"
    # With no "<" in it, no text of the plant's can end the element.
    data = json.dumps(answers, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c")
    head = (
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n<title>{html.escape(title)}</title>\n'
        f'<script type="importmap">{import_map}</script>\n<script type="application/json" id="report">{data}</script>'
    )
    return re.sub("<title>.*?</title>", lambda _: head, page, count=1)


def _data_address(asset: Asset) -> str:
    return f"data:{asset.content_type};charset=utf-8;base64,{base64.b64encode(asset.text.encode()).decode()}"


def _digest(script: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()}'"
