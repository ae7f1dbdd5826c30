"""Writing measured tables and plots into the docs."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from llvmlite import binding

DOCS = Path(__file__).resolve().parents[1] / "docs"


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def percent(share: Any, digits: int = 0) -> str:
    return f"{100 * float(share):.{digits}f} %"


def page_with(name: str) -> Path:
    """The page that has a place for this table."""
    found = [page for page in DOCS.glob("*.md") if f"<!-- {name} -->" in page.read_text(encoding="utf-8")]
    if len(found) != 1:
        raise ValueError(f"{len(found)} pages of {DOCS} have a place for the table {name!r}")
    return found[0]


def put(page: Path, name: str, text: str) -> None:
    """Replace what stands between `<!-- name -->` and the next `<!-- end -->`."""
    before = page.read_text(encoding="utf-8")
    after, n = re.subn(rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda m: f"{m[1]}{text}\n{m[2]}", before)
    if n != 1:
        raise ValueError(f"{page} has {n} places for the table {name!r}")
    page.write_text(after, encoding="utf-8")


def figure(columns: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    drawing = Figure(figsize=(4.6 * columns + 1, 3.6), layout="constrained")
    axes = drawing.subplots(1, columns, squeeze=False)[0]
    for each in axes:
        each.spines[["top", "right"]].set_visible(False)
        each.grid(alpha=0.25)
    return drawing, axes


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text(encoding="utf-8")) if info.exists() else None
    processor = named[1] if named else platform.processor()
    processor += f" ({binding.get_host_cpu_name()})"
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}, Python {platform.python_version()}"
