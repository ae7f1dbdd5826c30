import subprocess
import sys

from alcmv_stream._utils import processes

POLITE = """
import time
from alcmv_stream.cli.main import InterruptHandler
try:
    with InterruptHandler():
        print("ready", flush=True)
        while True:
            time.sleep(0.05)
except KeyboardInterrupt:
    print("cleaned up")
"""
DEAF = """
import signal, time
signal.signal(getattr(signal, "SIGBREAK", signal.SIGTERM), signal.SIG_IGN)
print("ready", flush=True)
time.sleep(200)
"""


def test_a_child_gets_to_clean_up():
    with processes.child_process([sys.executable, "-c", POLITE], stdout=subprocess.PIPE, text=True) as child:
        child.stdout.readline()
        assert (processes.stop_child(child, 60), child.stdout.read()) == (0, "cleaned up\n")


def test_a_child_that_does_not_listen_is_killed():
    with processes.child_process([sys.executable, "-c", DEAF], stdout=subprocess.PIPE) as child:
        child.stdout.readline()
        assert processes.stop_child(child, 0.1) != 0
