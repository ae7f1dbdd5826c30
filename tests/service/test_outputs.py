import argparse
import socket

import numpy as np
import pytest

from alcmv_stream import Settings
from alcmv_stream.results import Decision, RegionSignal, Update
from alcmv_stream.service.outputs import open_outputs


def test_osc_addresses_are_ascii_and_stay_apart():
    parse = pytest.importorskip("pythonosc.osc_message").OscMessage
    names = ["Stirn ä/#", "左", "右", "_", "cuneus-lh"]
    regions = [RegionSignal(name, 1.0, np.zeros(1)) for name in names]
    update = Update(0.0, True, False, 1.0, [], regions=regions, decision=Decision(0.0, "a", {"a": 1.0}, False, False))
    with socket.socket(type=socket.SOCK_DGRAM) as receiver:
        receiver.bind(("127.0.0.1", 0))
        receiver.settimeout(60)
        flags = argparse.Namespace(osc=receiver.getsockname(), lsl_out=None, lsl_signals=None)
        with open_outputs(flags, Settings(regions=["cuneus-lh"])) as outputs:
            outputs.send(update)
        heard = [parse(receiver.recv(1000)) for _ in range(7)]
    parts = [*(f"regions/{part}" for part in ("Stirn_a__", "__2", "__3", "_", "cuneus-lh")), "sure", "decision"]
    assert [message.address for message in heard] == [f"/alcmv/{part}" for part in parts]
    assert heard[5].params == [0]
