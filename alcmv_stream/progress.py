"""Progress of long work, on stderr."""

import sys
from typing import Any

from tqdm import tqdm

from alcmv_stream.errors import printable


def progress(what: str, total: float, unit: str) -> Any:
    """A bar that shows only once the work has lasted, and is sparing where stderr is a log."""
    terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        total=total,
        desc=printable(what),
        bar_format="{desc}: {percentage:3.0f} % |{bar:24}| {n:.0f} of {total:.0f} " + unit + ", {remaining} left",
        delay=0.5,
        mininterval=0.1 if terminal else 2,
        ascii=not terminal or None,
        leave=False,
    )
