"""What the project declares about systems and versions, and that the places which repeat it agree."""

import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

import alcmv_stream
from tests.support.data import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]


def needs(lines, system, machine, python="3.11"):
    where = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    return [need for need in map(Requirement, lines) if not need.marker or need.marker.evaluate(where)]


@pytest.mark.parametrize(
    ("system", "machine", "held_back"),
    [("darwin", "x86_64", True), ("darwin", "arm64", False), ("linux", "x86_64", False), ("win32", "AMD64", False)],
)
def test_only_intel_macs_stay_on_the_last_numba_that_has_a_wheel_for_them(system, machine, held_back):
    limits = [need.specifier for need in needs(PROJECT["dependencies"], system, machine) if need.name == "numba"]
    assert all("0.62.1" in limit for limit in limits)
    assert any("0.63" not in limit for limit in limits) == held_back


@pytest.mark.parametrize(
    ("where", "left_out"),
    [
        (("win32", "AMD64"), set()),
        (("darwin", "arm64"), set()),
        (("linux", "x86_64", "3.14"), set()),
        (("linux", "aarch64"), {"pymef"}),
        (("win32", "ARM64"), {"pymef"}),
        (("win32", "AMD64", "3.15"), {"pymef", "pymatreader"}),
    ],
)
def test_readers_are_left_out_only_where_they_have_no_wheel(where, left_out):
    lines = PROJECT["optional-dependencies"]["formats"]
    assert {Requirement(line).name for line in lines} - {need.name for need in needs(lines, *where)} == left_out


def test_the_workflow_runs_the_oldest_python_on_three_systems():
    workflow = yaml.safe_load((ROOT / ".github" / "workflows" / "tests.yml").read_text(encoding="utf-8"))
    matrix = workflow["jobs"]["readme"]["strategy"]["matrix"]
    assert PROJECT["requires-python"] == f">={matrix['python'][0]}"
    assert {name.partition("-")[0] for name in matrix["system"]} == {"ubuntu", "macos", "windows"}


def test_the_version_stands_in_one_place_and_the_citation_has_the_codes_licence():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text(encoding="utf-8"))
    assert "version" not in citation.keys() | PROJECT.keys()
    assert alcmv_stream.__version__ > "0.1.0"
    assert citation["license"] == PROJECT["license"].partition(" AND ")[0]
