"""The process behind `--view`. It answers with one line of JSON, and serves until its input closes."""

import json
import os
import signal
import sys
import threading
from pathlib import Path

from alcmv_stream.errors import InputError
from alcmv_stream.viewer.server import serve


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this
    if sys.platform != "win32":
        os.nice(5)
    request = json.loads(sys.argv[1])
    # os.read, because a thread waiting in sys.stdin would hold its lock when the interpreter ends.
    watch = threading.Thread(target=os.read, args=(sys.stdin.fileno(), 1), daemon=True)

    def started(url: str) -> None:
        print(json.dumps({"url": url}), flush=True)
        watch.start()

    keys = request["keys"] and Path(request["keys"])
    try:
        serve(request["address"], keys, request["port"], request["origins"], started, lambda: not watch.is_alive())
    except InputError as error:
        print(json.dumps({"error": str(error)}), flush=True)


if __name__ == "__main__":
    main()
