"""What users build on and what they have stored. Entries may be added here; none may change or go."""

import dataclasses
import inspect
import json

import msgpack
import numpy as np
import pytest

import alcmv_stream
from alcmv_stream import Engine, HeadModel, Settings, Subscriber, results
from alcmv_stream.cli.main import parser_for
from alcmv_stream.engine.config import load_settings
from alcmv_stream.offline.localize import localize_to_files as localize
from alcmv_stream.service import messages, wire
from alcmv_stream.settings import FeedbackProtocol as Protocol
from alcmv_stream.settings import Region
from alcmv_stream.simulation.eeg import simulate_sources as scene
from tests.support.data import ROOT
from tests.support.recordings import CAP_8, write_edf

FIXTURES = ROOT / "tests" / "fixtures"
INPUT = "config stream preset labels unit sfreq pick montage forward"
ANALYSIS = "config band window cy top method baseline grid decoder region"
PAGE = "view-port allow-origin no-browser"
FLAGS = {
    "demo": f"bind duration {ANALYSIS} view {PAGE} lsl-out osc",
    "streams": f"lan peer {INPUT}",
    "run": f"bind keys record save-baseline duration lan peer {INPUT} {ANALYSIS} view {PAGE} lsl-out osc",
    "replay": "name speed loop duration lan peer config stream preset labels unit sfreq",
    "listen": "connect keys json topics health duration",
    "localize": f"out save-baseline overwrite {INPUT} {ANALYSIS}",
    "train": f"classes out trial overwrite {INPUT} {ANALYSIS}",
    "regions": "lookup",
    "view": f"connect keys {PAGE} duration",
    "keys": "client",
}
SETTINGS = {
    Settings: "version stream preset labels pick unit sfreq montage forward grid band reject method window cy top "
    "separation noise baseline loading course_loading ranking depth threads regions feedback decoder",
    Region: "name atlas mni_mm radius mask labels lookup window",
    Protocol: "protocol region against direction threshold rate history dwell sham",
}
XYZ = [float]
MESSAGES = {
    "meta": {
        "stream": str,
        "sfreq": float,
        "cy": int,
        "channels": [str],
        "n_voxels": int,
        "method": str,
        "space": str,
        "settings": dict,
    },
    "sources": {
        **{"t": float, "t_sent": float, "warm": bool, "artifact": bool, "threshold": float},
        "sources": [
            {
                "voxel": int,
                "mni_mm": XYZ,
                "region": str,
                "score": float,
                "significant": bool,
                "orientation": XYZ,
                "moment_nam": [float],
            }
        ],
    },
    "status": {
        **{"t": float, "state": str, "stream": str, "gaps": int, "dropped_samples": int, "measured_sfreq": float},
        **{"bad_channels": [str], "warnings": [str], "latency_ms": {"p50": float, "p95": float, "p99": float}},
        "electrodes": [{"name": str, "state": str, "rms_uv": float, "mains_uv": float, "mni_mm": XYZ}],
    },
    "regions": {"t": float, "regions": [{"name": str, "power": float, "moment_nam": [float]}]},
    "feedback": {"t": float, "value": float, "threshold": float, "reward": bool},
    "decision": {"t": float, "label": str, "probabilities": {"left": float, "right": float}, "artifact": bool},
    "marker": {"t": float, "label": str},
    "map": {"t": float, "max": float, "threshold": float, "levels": bytes},
    "grid": {"space": str, "positions_mm": bytes, "regions": [str], "region_index": bytes},
    "truth": {"t": float, "since": float, "sources": [{"mni_mm": XYZ, "region": str}]},
}


def assert_typed(value, kind):
    if isinstance(kind, dict):
        for key, inner in kind.items():
            assert_typed(value[key], inner)
    elif isinstance(kind, list):
        for item in value:
            assert_typed(item, kind[0])
    else:
        assert type(value) is kind


@pytest.mark.parametrize("command", FLAGS)
def test_flags(command):
    (commands,) = parser_for(command)._subparsers._group_actions
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= commands.choices[command]._option_string_actions.keys()


def test_settings():
    for model, names in SETTINGS.items():
        assert set(names.split()) <= model.model_fields.keys()
    plain = Settings()
    assert (plain.band, plain.window, plain.top, plain.method, plain.baseline) == ((4, 40), 2, 5, "alcmv", None)


def test_python_names():
    assert {"Engine", "HeadModel", "InputError", "Settings", "Subscriber"} <= set(alcmv_stream.__all__)
    for function, names in {
        Engine: "head sfreq settings",
        Engine.process: "self samples times",
        Engine.gap: "self seconds",
        HeadModel.template: "channels montage grid",
        HeadModel.from_forward: "forward",
        HeadModel.pick: "self channels",
        Subscriber: "address topics keys",
        Subscriber.latest: "self topic max_age",
        Subscriber.receive: "self timeout",
    }.items():
        assert list(inspect.signature(function).parameters)[: len(names.split())] == names.split()
    for kind, names in {
        results.Update: "t warm artifact threshold sources activity regions feedback decision",
        results.Source: "voxel mni_mm region score significant orientation moment_nam",
        results.RegionSignal: "name power moment_nam",
        results.Feedback: "value threshold reward",
        results.Decision: "t label probabilities artifact",
        HeadModel: "channels positions_mm regions space",
    }.items():
        assert set(names.split()) <= {field.name for field in dataclasses.fields(kind)}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Results under version 1 of the settings, which name version 1 of a baseline and of a decoder."""
    folder, head = tmp_path_factory.mktemp("stored"), HeadModel.template(CAP_8, grid=15)
    samples = 1e6 * scene(head, [100], 2, 100, snr=3).samples
    path = write_edf(folder / "a.edf", samples, 100, CAP_8, [(1, 0, "go")])
    outs = [folder / f"result-v1.{ending}" for ending in ("jsonl", "csv", "npz")]
    localize(path, load_settings(FIXTURES / "settings-v1.toml", {}), outs, None, False)
    return folder


def lines(folder):
    return [json.loads(line) for line in (folder / "result-v1.jsonl").read_text(encoding="utf-8").splitlines()]


def test_messages(stored, head):
    update = results.Update(0.0, True, False, 2.0, [], np.ones(head.n_voxels))
    made = [(message.pop("topic"), message) for message in lines(stored) + lines(FIXTURES)]
    made += [
        ("map", messages.activity_map(update)),
        ("grid", messages.grid(head)),
        ("truth", messages.truth(0, head, 0, 0)),
    ]
    for topic, message in made:
        name, body = wire.Encoder().frame(topic, wire.Numbering().stamp(topic, message)).split(b" ", 1)
        assert_typed(msgpack.unpackb(body), MESSAGES[name.decode()] | {"v": int, "seq": int})
    assert {topic for topic, _ in made} == MESSAGES.keys()


def test_a_stored_decoder_decides_as_it_did(stored):
    now, then = (
        [m["probabilities"]["left"] for m in lines(each) if m["topic"] == "decision"] for each in (stored, FIXTURES)
    )
    assert len(then) > 2
    np.testing.assert_allclose(now, then, atol=0.01)


def test_results_keep_their_columns_and_arrays(stored):
    now, then = ((each / "result-v1.csv").read_text(encoding="utf-8").splitlines()[0] for each in (stored, FIXTURES))
    assert now.startswith(then)
    with np.load(stored / "result-v1.npz") as now, np.load(FIXTURES / "result-v1.npz") as then:
        for name, array in then.items():
            assert (now[name].ndim, now[name].dtype.kind) == (array.ndim, array.dtype.kind)
