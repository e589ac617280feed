"""One self-contained HTML document, whose policy lets no other script run and nothing load."""

import json
from base64 import b64encode
from hashlib import sha256
from html import escape
from importlib.resources import files

_SHARED_SCRIPTS = ("basics.js", "axes.js", "chart.js", "graph.js", "loads.js", "blocks.js")


def asset(package: str, name: str) -> str:
    return files(f"peakmesh.ui.{package}").joinpath(name).read_text(encoding="utf-8")


def document(title: str, body: str, script: str, data: object = None, polls: bool = False) -> str:
    """`body` is markup. The script finds `data` in #data, and may ask its server if it `polls`."""
    style = asset("static", "style.css")
    script = "\n".join([*(asset("static", name) for name in _SHARED_SCRIPTS), script])
    policy = (
        f"default-src 'none'; base-uri 'none'; form-action 'none'; img-src data:; "
        f"style-src {_digest(style)}; script-src {_digest(script)}"
    )
    if polls:
        policy += "; connect-src 'self'"
    inert = to_json(data).replace("<", "\\u003c")  # No text in it can end its element.
    page = f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="referrer" content="no-referrer">
<link rel="icon" href="data:,">
<title>{escape(title)}</title>
<style>{style}</style>
</head>
<body>
{body}
<noscript><p class="notice warn">The charts need JavaScript.</p></noscript>
<script type="application/json" id="data">{inert}</script>
<script type="module">{script}</script>
</body>
</html>
"""
    return page.encode(errors="replace").decode()  # A file's name may not be valid Unicode.


def to_json(data: object) -> str:
    return json.dumps(data, separators=(",", ":"), allow_nan=False)


def _digest(text: str) -> str:
    return f"'sha256-{b64encode(sha256(text.encode()).digest()).decode()}'"
