"""Fitting a decoder in a child process. In a thread, it would hold the GIL and delay the service's updates.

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

from alcmv_stream._utils.processes import python_module_command
from alcmv_stream.errors import InputError, ServiceError


class FitWorker:
    """Runs `job` in a child process, and then `finish` on its result in a thread. `future` gets what that returns."""

    def __init__(self, job: Callable[[], Any], finish: Callable[[Any], Any]) -> None:
        self._child: subprocess.Popen[bytes] | None = None
        self._closed = False
        executor = ThreadPoolExecutor(1, "fit-worker")
        self.future = executor.submit(lambda: finish(self._run_in_child(job)))
        executor.shutdown(wait=False)

    def close(self) -> None:
        self._closed = True
        if self._child:
            self._child.kill()

    def _run_in_child(self, job: Callable[[], Any]) -> Any:
        command = python_module_command(__name__)
        priority = getattr(subprocess, "BELOW_NORMAL_PRIORITY_CLASS", 0)  # only Windows has it
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, creationflags=priority) as child:
            self._child = child
            answer, _ = child.communicate(b"" if self._closed else pickle.dumps(job))
        if child.returncode or not answer:
            raise ServiceError("The decoder could not be fitted. The service's terminal says why.")
        result = pickle.loads(answer)
        if isinstance(result, InputError):
            raise result
        return result


def _child_main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too, which then ends this process
    if sys.platform != "win32":
        os.nice(10)
    answer_pipe = sys.stdout.buffer
    sys.stdout = sys.stderr  # so that nothing printed corrupts the answer
    job = sys.stdin.buffer.read()
    if not job:
        return
    try:
        result = pickle.loads(job)()
    except InputError as error:
        result = error
    answer_pipe.write(pickle.dumps(result))
    answer_pipe.flush()


if __name__ == "__main__":
    _child_main()
