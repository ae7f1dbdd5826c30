"""Reading a page as a person does: from its pixels."""

import io
import json
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread

from alcmv_stream.viewer.launch import asset_files
from tests.support.live import until

TAGS = "<img src=x onerror=document.title='ran'><b>Cz</b>"


def hottest(page, view):
    """The middle of a view's yellow pixels, in the page's coordinates. The map is drawn later than the text."""

    def drawn():
        box = page.locator(view).first.bounding_box()
        if not box or not box["width"]:
            return None
        red, green, blue = imread(io.BytesIO(page.screenshot(clip=box)))[..., :3].transpose(2, 0, 1)
        rows, columns = np.nonzero((red > 0.85) & (green > 0.6) & (blue < 0.45))
        return (box["x"] + columns.mean(), box["y"] + rows.mean()) if len(rows) > 10 else None

    return until(drawn, "the map")


def assert_on_the_left(page):
    for view in ("#brain .above", "#brain .behind"):
        x, _ = hottest(page, view)
        left, right = (page.locator(view).get_by_text(side, exact=True).bounding_box()["x"] for side in "LR")
        assert abs(x - left) < 0.7 * abs(x - right)


def montage_with_tags(folder, head):
    """A file of positions, and the names in it, of which one is markup."""
    names = [TAGS if name == "Fp2" else name for name in head.channels]
    rows = (f"{name}\t{x:.1f}\t{y:.1f}\t{z:.1f}\n" for name, (x, y, z) in zip(names, head.electrodes_mm, strict=True))
    (folder / "electrodes.tsv").write_text("name\tx\ty\tz\n" + "".join(rows))
    return folder / "electrodes.tsv", tuple(names)


def run_in_node(folder, script):
    """What a module that imports the pages' scripts prints, as JSON. It is run in `folder`."""
    if not shutil.which("node"):
        pytest.skip("needs Node on the PATH")
    for name, path in asset_files().items():
        shutil.copy(path, folder / name)
    (folder / "package.json").write_text('{"type": "module"}')
    (folder / "test.js").write_text(script, encoding="utf-8")
    done = subprocess.run(["node", folder / "test.js"], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
