"""One HTML page that holds a learner, the JavaScript agent and four tasks."""

import base64
import hashlib
import re
import string
from pathlib import Path

from symla.export.portable import as_json
from symla.live.learner import Learner

WEB = Path(__file__).with_name("web")
_MODULES = ("agent", "tasks", "life", "scenes", "instruments", "page")  # Each after its imports.


def page(learner: Learner, name: str) -> str:
    """The modules become one script, so their top-level names must differ."""
    script = "\n".join(read(f"{module}.js") for module in _MODULES)
    script, style = re.sub(r"^import .*\n|^export ", "", script, flags=re.M), read("page.css")
    policy = (
        f"default-src 'none'; img-src data:; script-src {_hash(script)}; style-src {_hash(style)}"
    )
    return string.Template(read("page.html")).substitute(
        policy=policy, style=style, script=script, learner=as_json(learner, name)
    )


def read(name: str) -> str:
    """`agent.js` comes with the modules that it imports, so that it is one file to deploy."""
    source = (WEB / name).read_text(encoding="utf-8")
    if name != "agent.js":
        return source
    parts = re.sub(r"^export ", "", f"{read('guard.js')}\n{read('network.js')}", flags=re.M)
    return re.sub(r"(^import .*\n)+", lambda _: parts, source, flags=re.M)


def _hash(source: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(source.encode()).digest()).decode()}'"
