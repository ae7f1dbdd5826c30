"""Helpers that run a decoder on a simulated person, and score its decisions."""

import numpy as np

from alcmv_stream import Engine, Settings


def engine_for(head, sfreq=100, **settings):
    return Engine(head, sfreq, Settings(**{"decoder": "hands", "band": (8, 20), "cy": 5} | settings))


def decisions(updates):
    return [update.decision for update in updates if update.decision]


def accuracy(outputs, events):
    pairs = [(d.label, events[int(d.t // 4)][2]) for d in outputs if d.t > 4 and d.t % 4 > 1.5]
    assert len(pairs) > 10
    return np.mean([label == cued for label, cued in pairs])


def right_probabilities(outputs):
    return np.array([decision.probabilities["right"] for decision in outputs])
