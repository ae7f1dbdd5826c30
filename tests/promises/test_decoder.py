"""The built-in decoder's name, `sure`, and version 2 of the stored decoder."""

import socket
from pathlib import Path

import numpy as np

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.decoding.model_files import load_model
from alcmv_stream.results import Decision, Update
from alcmv_stream.service import messages
from alcmv_stream.service import outputs as values
from tests.support.data import ROOT

CAP = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
THEN = [0.5, 0.691, 0.664, 0.69, 0.418, 0.081, 0.529, 0.761]


def decided(decoder):
    """On 8 s of made-up signal."""
    head, rng = HeadModel.template(CAP, grid=20), np.random.default_rng(0)
    nearness = np.exp(-np.linalg.norm(head.electrodes_mm[:, None] - head.electrodes_mm, axis=2) / 60)
    swell = 1 + 0.4 * np.sin(np.outer(np.arange(800) / 100, np.arange(8)) / 2)
    volts = 1e-5 * (swell * rng.standard_normal((800, 8))) @ nearness
    updates = Engine(head, 100, Settings(decoder=decoder, cy=5)).process(volts)
    return [update.decision for update in updates if update.decision]


def test_a_stored_decoder_of_hands_decides_as_it_did():
    made = decided(ROOT / "tests" / "fixtures" / "decoder-v2.npz")
    np.testing.assert_allclose([decision.probabilities["left"] for decision in made[::4]], THEN, atol=0.01)


def test_hands_is_built_in():
    assert load_model(Path("hands")).classes == ("left", "right")
    assert all(isinstance(decision.sure, bool) for decision in decided("hands"))


def test_a_decision_can_be_made_without_sure():
    assert Decision(0.0, "left", {"left": 1.0}, False).sure


def test_sure_is_in_the_message_and_in_osc():
    update = Update(0.0, True, False, 1.0, [], decision=Decision(0.0, "left", {"left": 1.0}, False, False))
    assert dict(messages.of_update(update, 0.0))["decision"]["sure"] is False
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(30)
        osc = values._Osc(*listener.getsockname())
        osc.send(update, False)
        osc.close()
        assert listener.recv(1024) == b"/alcmv/sure\0,i\0\0" + bytes(4)
