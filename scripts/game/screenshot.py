"""A picture of one frame, drawn by the game's own page in a browser without a window."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any
from urllib.parse import quote

from alcmv_stream.errors import InputError, ServiceError

_BROWSERS = (
    "chromium",
    "chromium-browser",
    "google-chrome",
    "microsoft-edge",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    r"C:\Program Files\Google\Chrome\Application\chrome.exe",
    r"C:\Program Files (x86)\Microsoft\Edge\Application\msedge.exe",
)


def find_browser() -> str:
    if found := next(filter(None, map(shutil.which, _BROWSERS)), None):
        return found
    raise InputError("--screenshot needs Chromium, Chrome or Edge to draw the frame. Install one of them.")


def save(url: str, frame: dict[str, Any], path: Path) -> None:
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        picture = Path(folder) / f"frame{path.suffix if path.suffix in ('.jpg', '.jpeg') else '.png'}"
        flags = ["--headless", "--window-size=960,600", f"--user-data-dir={folder}", f"--screenshot={picture}"]
        flags += ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
        if sys.platform != "win32" and os.geteuid() == 0:  # it refuses to start as root otherwise
            flags.append("--no-sandbox")
        page = f"{url}still.html#{quote(json.dumps(frame))}"
        done = subprocess.run(
            [find_browser(), *flags, page], capture_output=True, text=True, errors="replace", timeout=120
        )
        if not picture.exists():
            raise ServiceError(f"The browser drew no screenshot. It said: {done.stderr.strip()[-300:]}")
        shutil.copyfile(picture, path)
