"""What every test runs under: LSL confined to this computer, one thread, and a cache of its own."""

import logging
import os
import shutil
import tempfile
import uuid
from pathlib import Path

import pytest
from hypothesis import settings

# liblsl reads its configuration once per process, so this has to happen before any test imports pylsl.
# The session id hides other programs' streams, and other test workers'. Child processes inherit it.
_LSL = tempfile.TemporaryDirectory(prefix="alcmv-lsl-")
_CONFIG = Path(_LSL.name) / "lsl_api.cfg"
_CONFIG.write_text(
    "[ports]\nIPv6 = disable\n"
    "[multicast]\nResolveScope = machine\nMachineAddresses = {127.0.0.1}\n"
    "ListenAddress = 127.0.0.1\nInterfaces = {127.0.0.1}\n"
    f"[lab]\nKnownPeers = {{127.0.0.1}}\nSessionID = {uuid.uuid4().hex}\n"
    "[log]\nlevel = -2\n"
)
os.environ["LSLAPICFG"] = str(_CONFIG)
os.environ.setdefault("ALCMV_STREAM_CACHE", str(Path(__file__).parents[1] / ".pytest_cache" / "alcmv"))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


def pytest_unconfigure():
    _LSL.cleanup()


@pytest.fixture(autouse=True)
def _logging_as_in_a_new_process():
    """A command that ran in this process has made the package's logger more talkative."""
    logging.getLogger("alcmv_stream").setLevel(logging.NOTSET)


@pytest.fixture(scope="session")
def head():
    """The template head under the 24-channel cap."""
    from alcmv_stream import HeadModel
    from tests.support.data import CAP_24

    return HeadModel.template(CAP_24)


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None:
        pytest.skip("needs Chromium on the PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """An error in a script fails the test."""
    errors, opened = [], browser.new_page(viewport={"width": 1366, "height": 768})
    opened.set_default_timeout(60_000)
    opened.on("pageerror", lambda error: errors.append(error))
    yield opened
    opened.close()
    assert not errors
