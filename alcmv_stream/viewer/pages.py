"""The page's files, and how the report gathers them into one."""

import base64
import hashlib
import re
from pathlib import Path
from string import Template
from typing import Any

from alcmv_stream.service.wire import as_json

ASSETS = Path(__file__).parent / "assets"
_IMPORT = re.compile(r'^import \{[^}]*\} from "\./(.+)";\n', re.MULTILINE)


def report_page(data: dict[str, Any], name: str = "report") -> str:
    """One file, from the assets of this name, that needs nothing else and is allowed to load nothing else."""
    script = "".join(_modules(f"{name}.js", {}).values())
    style = _read("base.css") + _read(f"{name}.css")
    policy = f"default-src 'none'; img-src data:; script-src {_digest(script)}; style-src {_digest(style)}"
    # With no "<" left in the data, no name in it can end the element that holds it.
    text = as_json(data).replace("<", "\\u003c")
    return Template(_read(f"{name}.html")).substitute(policy=policy, style=style, script=script, data=text)


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A module's code after that of its imports. They share one scope, so their names must differ."""
    if name not in found:
        code = _read(name)
        for imported in _IMPORT.findall(code):
            _modules(imported, found)
        found[name] = re.sub(r"^export ", "", _IMPORT.sub("", code), flags=re.MULTILINE)
    return found


def _read(name: str) -> str:
    return (ASSETS / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
