"""The JavaScript client in a browser game, while the server is away and when it refuses."""

import functools
import http.server
import shutil
import threading

import pytest

from alcmv_stream.viewer.launch import asset_files
from tests.support.live import Process, free_address, until

pytestmark = pytest.mark.slow


@pytest.fixture
def game_port(tmp_path):
    shutil.copy(asset_files()["client.js"], tmp_path)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever).start()
        yield server.server_port
        server.shutdown()


def test_a_game_waits_without_failed_websockets_and_both_ends_explain_a_refusal(page, game_port):
    port = free_address().rpartition(":")[2]
    flags = "view", "--connect", free_address(), "--view-port", port, "--no-browser"
    sockets = []
    page.on("websocket", lambda socket: sockets.append(socket.url))
    page.goto(f"http://127.0.0.1:{game_port}/")
    page.evaluate(
        """async (url) => {
            window.failures = 0;
            window.client = new (await import("./client.js")).Client({ url, onClose: () => window.failures++ });
        }""",
        f"http://127.0.0.1:{port}",
    )
    page.wait_for_function("failures >= 4")
    assert len(sockets) == 1  # Firefox would delay each further one for longer
    assert "Nothing answers" in page.evaluate("client.problem")

    remedy = f"--allow-origin http://127.0.0.1:{game_port}"
    with Process(*flags) as viewer:
        page.wait_for_function("(remedy) => client.problem.includes(remedy)", arg=remedy)
        until(lambda: remedy in viewer.stderr)
    with Process(*flags, "--allow-origin", f"http://localhost:{game_port}"):
        page.wait_for_function("client.connected && !client.problem")
