"""The docs' commands, examples and links."""

import re
import shlex
import tomllib

import pytest

from alcmv_stream import Settings
from alcmv_stream.cli import options
from alcmv_stream.cli.main import COMMANDS, _parse
from tests.support.data import ROOT
from tests.support.live import Amplifier, Service
from tests.test_promises import FLAGS, MESSAGES, SETTINGS

PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def blocks(language):
    return [block for text in PAGES.values() for block in re.findall(rf"(?s)```{language}\n(.*?)```", text)]


def test_every_command_is_accepted_with_its_settings(monkeypatch):
    monkeypatch.chdir(ROOT)
    lines = [
        shlex.split(line, comments=True) for block in blocks("console") for line in block.splitlines() if line.strip()
    ]
    commands = [words[1:] for words in lines if words[0] == "alcmv-stream"]
    for words in commands:
        if hasattr(args := _parse(words), "config"):
            options.settings_from(args)
    assert {words[0] for words in commands} == COMMANDS.keys()
    assert all((ROOT / words[1]).is_file() for words in lines if words[0] in ("python", "bash"))


def test_every_table_of_settings_is_valid():
    assert all(Settings(**tomllib.loads(block)) != Settings() for block in blocks("toml"))


def test_the_python_examples_run(capsys):
    game, engine = blocks("python")
    exec(engine, names := {})
    assert names["update"].warm
    shown = []
    with Amplifier() as amplifier, Service("--stream", amplifier.name) as service:
        service.client.warm(1)
        hooks = {"playing": lambda: len(shown) < 5, "show": lambda region, place: shown.append(region)}
        exec(game.replace(options.DEFAULT_ADDRESS, service.address), hooks)
    assert shown[-1].endswith("central-lh")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_tables_are_filled(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (page.parent / target).resolve() if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [title.lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", PAGES[path])]
    assert "-->\n<!-- end" not in PAGES[page]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[ROOT / "README.md"]


def test_every_flag_setting_and_field_is_documented():
    words = {word for text in PAGES.values() for code in re.findall(r"`([^`\n]+)`", text) for word in code.split()}
    assert {f"--{flag}" for flags in FLAGS.values() for flag in flags.split()} <= words
    names = {name for model in SETTINGS for name in model.model_fields} | {
        key for fields in MESSAGES.values() for key in fields
    }
    assert names | MESSAGES.keys() <= {word.removeprefix("--") for word in words}
