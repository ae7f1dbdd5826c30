"""Fitting a decoder in a process of its own. In a thread it would keep the service waiting for Python's lock.

The job and its result are pickled through the pipes of that child alone, and never stored.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from alcmv_stream.errors import InputError, ServiceError


class FitWorker:
    """Runs `job` in the child, then `finish` on its result in a thread. `future` gets what that gives."""

    def __init__(self, job: Callable[[], Any], finish: Callable[[Any], Any]) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._closed = False
        self._thread = ThreadPoolExecutor(1, "fitter")
        self.future = self._thread.submit(lambda: finish(self._run(job)))
        self._thread.shutdown(wait=False)

    def close(self) -> None:
        self._closed = True
        if self._child:
            self._child.kill()

    def _run(self, job: Callable[[], Any]) -> Any:
        flags = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)  # only Windows has it
        command = [sys.executable, "-m", __name__]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, creationflags=flags) as self._child:
            answer, _ = self._child.communicate(b"" if self._closed else pickle.dumps(job))
        if self._child.returncode or not answer:
            raise ServiceError("The decoder could not be fitted. The service's terminal says why.")
        if isinstance(result := pickle.loads(answer), InputError):
            raise result
        return result


def _main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this
    if sys.platform != "win32":
        os.nice(10)
    answers = sys.stdout.buffer
    sys.stdout = sys.stderr
    if job := sys.stdin.buffer.read():
        try:
            result = pickle.loads(job)()
        except InputError as error:
            result = error
        answers.write(pickle.dumps(result))
        answers.flush()


if __name__ == "__main__":
    _main()
