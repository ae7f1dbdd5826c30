"""What users rely on of contrasts and evoked responses. Add to it; change nothing in it."""

import inspect
import json
import tomllib
from pathlib import Path

import pytest

import alcmv_stream
from alcmv_stream.cli.main import parser_for
from alcmv_stream.engine.config import load_settings
from alcmv_stream.epochs.output import contrast_message as message_of
from alcmv_stream.service import wire
from tests.support.events import GRID, task

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHARED = "events span out overwrite config stream preset labels unit sfreq pick montage forward band method top grid"
FLAGS = {"contrast": f"{SHARED} against", "evoked": SHARED, "run": "events against span save-region"}


@pytest.mark.parametrize("command", FLAGS)
def test_the_flags(command, capsys):
    with pytest.raises(SystemExit):
        parser_for(command).parse_args([command, "--help"])
    assert {f"--{flag}" for flag in FLAGS[command].split()} <= set(capsys.readouterr().out.split())


def test_the_functions():
    assert list(inspect.signature(alcmv_stream.contrast).parameters)[:4] == ["data", "against", "events", "span"]
    assert list(inspect.signature(alcmv_stream.evoked).parameters)[:3] == ["data", "events", "span"]


def types_in(value):
    if isinstance(value, dict):
        return {(key, *rest) for key, item in value.items() for rest in types_in(item)} | {(dict,)}
    return (
        {rest for item in value for rest in types_in(item)} | {(list,)} if isinstance(value, list) else {(type(value),)}
    )


def test_what_is_written_has_all_that_the_samples_have(tmp_path):
    result = alcmv_stream.contrast(task(), "rest", events="move", band=(8, 30), grid=GRID)
    old, new = {}, {}
    for name in ("peaks-v1.json", "peaks-v1.csv", "regions-v1.toml"):
        old[name], new[name] = (path.read_text("utf-8") for path in (FIXTURES / name, *result.save(tmp_path / name)))
    assert types_in(json.loads(old["peaks-v1.json"])) <= types_in(json.loads(new["peaks-v1.json"]))
    assert types_in(tomllib.loads(old["regions-v1.toml"])) <= types_in(tomllib.loads(new["regions-v1.toml"]))
    assert new["peaks-v1.csv"].startswith(old["peaks-v1.csv"].splitlines()[0])


def test_saved_regions_open():
    (region,) = load_settings(FIXTURES / "regions-v1.toml", {}).regions
    assert (region.name, region.mni_mm, region.radius) == ("fall-1", (-50, -20, 60), 15)


def test_the_topic_has_the_fields_of_the_file_and_the_map():
    findings = alcmv_stream.contrast(task(), "rest", events="move", band=(8, 30), grid=GRID)._findings
    old = json.loads((FIXTURES / "peaks-v1.json").read_text("utf-8"))
    assert "contrast" in wire.USUAL
    assert types_in(old | {"t": 1.0, "max": 1.0, "levels": b""}) <= types_in({"v": 1} | message_of(1.0, findings))
