"""An amplifier on another host, with another clock. Both hosts are network namespaces that the test makes."""

import json
import os
import shutil
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest

from tests.support.devices import DEVICES
from tests.support.live import COMMAND, Process, error, unique, until, volts_for
from tests.support.recordings import write_edf

pytestmark = pytest.mark.slow
HERE = "198.18.7.1"
THERE = "198.18.7.2"
# How liblsl 1.16 searches by default: it broadcasts a query, and does not try each outlet's own port.
BROADCAST = r"""
import re, socket, time
with socket.socket(type=socket.SOCK_DGRAM) as client:
    client.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    client.bind(("", 0))
    client.settimeout(1)
    query = f"LSL:shortinfo\r\nsession_id='default'\r\n{client.getsockname()[1]} 1\r\n"
    client.sendto(query.encode(), ("255.255.255.255", 16571))
    while True:
        print(re.search("<name>(.*?)<", client.recv(65536).decode())[1], flush=True)
"""
OLD_PYLSL = "import pylsl; print(*(info.name() for info in pylsl.resolve_streams(1.5)))"


@pytest.fixture
def hosts():
    """For each of two hosts on one link and nothing else, the words that run a command there."""
    names = [unique("alcmv"), unique("alcmv")]
    if not shutil.which("ip") or subprocess.run(["unshare", "-nT", "--fork", "true"], capture_output=True).returncode:
        pytest.skip("needs iproute2, and the right to make network and time namespaces")

    def ip(words):
        subprocess.run(["ip", *words.split()], check=True)

    with ExitStack() as stack:
        for name in names:
            ip(f"netns add {name}")
            stack.callback(ip, f"netns del {name}")
        ip(f"-n {names[0]} link add lan type veth peer name lan netns {names[1]}")
        for name, address in zip(names, (HERE, THERE), strict=True):
            for words in (
                f"addr add {address}/24 brd + dev lan",
                "link set lo up",
                "link set lan up",
                "route add default dev lan",
            ):
                ip(f"-n {name} {words}")
        clock = ["unshare", "-T", "--monotonic", "5000", "--fork", "--kill-child"]
        yield ["ip", "netns", "exec", names[0], *COMMAND], ["ip", "netns", "exec", names[1], *clock, *COMMAND]


@pytest.mark.parametrize("flags", [["--lan"], ["--peer", THERE]], ids=["lan", "peer"])
def test_it_is_reached_only_when_asked_for_and_its_clock_is_mapped(hosts, tmp_path, flags):
    device = DEVICES["smarting-24"]
    (here, there) = hosts
    path = write_edf(tmp_path / "far.edf", 1e6 * volts_for(device), 250, device.electrodes, [(1, 0, "go")])
    plain = {"cwd": tmp_path, "env": {key: value for key, value in os.environ.items() if key != "LSLAPICFG"}}

    def streams(*more):
        return subprocess.run([*here, "streams", *more], capture_output=True, text=True, **plain).stdout

    with Process("replay", path, "--loop", "--lan", command=there, **plain):
        until(lambda: "Would use 24" in streams(*flags))
        assert "No stream found" in (alone := streams())
        assert "stays on this computer" in alone
        with Process("run", *flags, command=here, **plain), Process("listen", "--json", command=here, **plain) as out:
            until(lambda: out.stdout.count('"warm":true') > 100 and '"topic":"marker"' in out.stdout)
            heard = [json.loads(line) for line in out.stdout.splitlines()[:-1]]
    warm = [message for message in heard if message["topic"] == "sources" and message["warm"]]
    assert error(warm) < 10
    assert 0 < np.median([message["t_sent"] - message["t"] for message in warm]) < 1
    assert [message for message in heard if message["topic"] == "status"][-1]["warnings"] == []  # not by arrival


@pytest.mark.parametrize("client", ["broadcast", "old pylsl"])
def test_an_older_client_on_this_computer_sees_every_outlet(hosts, tmp_path, client):
    python = sys.executable if client == "broadcast" else os.environ.get("ALCMV_STREAM_OLD_PYLSL")
    if not python:
        pytest.skip("set ALCMV_STREAM_OLD_PYLSL to a Python whose pylsl uses liblsl 1.16")
    device = DEVICES["smarting-24"]
    (here, _) = hosts
    path = write_edf(tmp_path / "near.edf", 1e6 * volts_for(device), 250, device.electrodes, [(1, 0, "go")])
    plain = {"cwd": tmp_path, "env": {key: value for key, value in os.environ.items() if key != "LSLAPICFG"}}
    search = [*here[: -len(COMMAND)], python, "-c", BROADCAST if client == "broadcast" else OLD_PYLSL]

    def seen():
        return set(subprocess.run(search, capture_output=True, text=True, **plain).stdout.split())

    with Process("replay", path, "--loop", command=here, **plain):
        until(lambda: seen() == {"near", "near-markers"}, "a list of both outlets")
