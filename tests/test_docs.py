"""The docs' commands, examples and links, and that they leave out no flag, setting or field."""

import ast
import inspect
import re
import shlex
import tomllib
from textwrap import dedent

import pytest

import alcmv_stream
import reference
from alcmv_stream import Settings
from alcmv_stream.cli import options
from alcmv_stream.cli.main import COMMANDS, _parse, parser_for
from alcmv_stream.epochs import output
from alcmv_stream.service import messages, wire
from alcmv_stream.settings import StrictModel
from tests.support.data import CAP_24, ROOT
from tests.support.events import SFREQ, task
from tests.support.live import Amplifier, Service
from tests.support.recordings import write_edf

PATHS = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
PAGES = {path.relative_to(ROOT).as_posix(): path.read_text(encoding="utf-8") for path in PATHS}
FENCED = re.compile(r"(?ms)^ *```(\w*)\n(.*?)^ *```$")
LANGUAGES = {"console", "toml", "python", "js", "csharp", "gdscript", "json", "text"}
GAME_GUIDE = "docs/guides/game.md"  # tests/game/test_guide.py runs its examples against a simulated player


def blocks(language, pages=PAGES):
    return [dedent(code) for page in pages for kind, code in FENCED.findall(PAGES[page]) if kind == language]


def prose(page):
    return FENCED.sub("", PAGES[page])


def words_in_code(*pages):
    spans = (span for page in pages for span in re.findall(r"`([^`\n]+)`", prose(page)))
    return {word for span in spans for word in re.findall(r"[\w-]+", span)}


def console_lines():
    lines = (shlex.split(line, comments=True) for block in blocks("console") for line in block.splitlines())
    return [words for words in lines if words]


def test_no_example_hides_under_another_language():
    assert {kind for text in PAGES.values() for kind, _ in FENCED.findall(text)} <= LANGUAGES
    assert len(blocks("python", [GAME_GUIDE])) == 1


def test_every_command_is_accepted_with_its_settings(monkeypatch):
    monkeypatch.chdir(ROOT)
    commands = [words[1:] for words in console_lines() if words[0] == "alcmv-stream"]
    for words in commands:
        if hasattr(args := _parse(words), "config"):
            options.settings_from(args)
    assert {words[0] for words in commands} == COMMANDS.keys()


def test_every_script_and_extra_that_is_named_exists():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["optional-dependencies"]
    text = "\n".join(PAGES.values())
    scripts = set(re.findall(r"\b(?:python3?|bash) ([\w./-]*/[\w.-]+)", text))
    assert scripts
    assert {script for script in scripts if not (ROOT / script).is_file()} == set()
    named = re.findall(r'pip install [^"\n]*"[^"\n]*\[(.*?)\]', text)
    assert {name for names in named for name in names.split(",")} <= extras.keys()
    assert extras.keys() - words_in_code("docs/installation.md") == set()


def test_every_table_of_settings_is_valid():
    assert all(Settings(**tomllib.loads(block)) != Settings() for block in blocks("toml"))


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    """Made-up files under the names, and with the events, of the public ones that the examples read."""
    folder = tmp_path_factory.mktemp("recordings")
    for run in (2, 3, 7):
        raw = task(pairs=12 if run == 3 else 3, seconds=4.0, seed=run)
        events = zip(raw.annotations.onset, raw.annotations.duration, ["T0", "T1", "T0", "T2"] * 6, strict=False)
        write_edf(folder / f"S004R{run:02}.edf", 1e6 * raw.get_data().T, SFREQ, CAP_24, events)
    return folder


def run_examples(page, address=options.DEFAULT_ADDRESS):
    """A page's blocks run in order, and later ones may use the names of earlier ones."""
    names = {}
    for code in blocks("python", [page]):
        exec(compile(code.replace(options.DEFAULT_ADDRESS, address), page, "exec"), names)
    return names


WITH_EXAMPLES = [page for page in PAGES if blocks("python", [page]) and page != GAME_GUIDE]
LIVE = [
    page for page in WITH_EXAMPLES if re.search(r"Subscriber\(|resolve_byprop\(", "".join(blocks("python", [page])))
]
LIVE_FLAGS = {"docs/guides/lsl-signals.md": ["--region", "atlas", "--lsl-signals", "sources"]}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in WITH_EXAMPLES if page not in LIVE])
def test_the_examples_on_recordings_run(page, recordings, monkeypatch, capsys):
    from matplotlib import pyplot

    monkeypatch.chdir(recordings)
    monkeypatch.setattr(pyplot, "show", lambda **_: None)
    pyplot.switch_backend("agg")
    run_examples(page)
    pyplot.close("all")
    assert "central-lh" in capsys.readouterr().out


@pytest.mark.parametrize("page", LIVE)
@pytest.mark.slow
def test_the_examples_of_a_subscriber_run(page, capsys):
    with Amplifier() as amplifier, Service("--stream", amplifier.name, *LIVE_FLAGS.get(page, ())) as service:
        service.client.warm(1)
        run_examples(page, service.address)
        assert "central-lh" in capsys.readouterr().out


def test_the_engines_example_survives_updates_without_sources(monkeypatch):
    (code,) = [code for code in blocks("python", ["docs/python.md"]) if "Engine(" in code]
    process = alcmv_stream.Engine.process

    def without_sources(engine, samples):
        updates = process(engine, samples)
        for update in updates:
            update.sources = []
        return updates

    monkeypatch.setattr(alcmv_stream.Engine, "process", without_sources)
    exec(code, names := {})
    assert names["update"].warm


def anchors(page):
    """As GitHub makes them from headings."""
    titles = re.findall(r"(?m)^#+ (.*)", prose(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    broken = []
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        path = ((ROOT / page).parent / target if target else ROOT / page).resolve()
        if not path.exists() or (anchor and anchor not in anchors(path.relative_to(ROOT.resolve()).as_posix())):
            broken.append(f"{target}#{anchor}")
    assert broken == []
    assert page == "README.md" or f"]({page})" in PAGES["README.md"]


@pytest.mark.parametrize("page", PAGES)
def test_every_measured_figure_is_there(page):
    assert re.findall(r"<!-- (\S+) -->\n(?:.* measured yet\.\n)?<!-- end", PAGES[page]) == []
    assert "PENDING" not in PAGES[page]


def test_the_generated_reference_is_current():
    text = PAGES["docs/commands.md"] + PAGES["docs/settings.md"]
    sections = reference.sections()
    stale = [name for name, lines in sections.items() if f"<!-- {name} -->\n{lines}\n<!-- end -->" not in text]
    assert stale == [], "Run python scripts/reference.py"
    assert set(reference.SETTINGS_TABLES.values()) == set(StrictModel.__subclasses__())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_documented(command):
    (commands,) = parser_for(command)._subparsers._group_actions
    flags = {flag for flag in commands.choices[command]._option_string_actions if flag.startswith("--")}
    assert flags - words_in_code("docs/commands.md", "docs/settings.md") == set()
    assert command in anchors("docs/commands.md")


def test_the_manual_stays_short():
    pages = [page for page in PAGES if page == "README.md" or page.startswith("docs/")]
    assert sum(len(PAGES[page].split()) for page in pages) <= 26_000


def test_every_file_that_is_named_exists():
    """In the repository, or in the package."""
    spans = {span for page in PAGES for span in re.findall(r"`([\w.-]+/[\w./-]+\.(?:py|js|toml|yml))`", prose(page))}
    assert len(spans) > 10
    assert {
        span for span in spans if not any((root / span).exists() for root in (ROOT, ROOT / "alcmv_stream"))
    } == set()


def keys_made_by(*makers):
    """The keys of every dict that is written out in these modules or classes."""
    nodes = (node for maker in makers for node in ast.walk(ast.parse(inspect.getsource(maker))))
    keys = (key for node in nodes if isinstance(node, ast.Dict) for key in node.keys)
    return {key.value for key in keys if isinstance(key, ast.Constant)}


def test_every_topic_and_field_is_documented():
    fields = keys_made_by(messages, wire.Numbering) | messages.status("waiting", 0)["latency_ms"].keys()
    assert {"seq", "radius_mm", "muscle_uv", "sure", "p99"} <= fields
    assert fields - words_in_code("docs/messages.md") == set()
    assert set(wire.TOPICS) <= {word for anchor in anchors("docs/messages.md") for word in anchor.split("-")}
    makers = output.peak_fields, output._fields_of_peak, output.contrast_message, output.peak_columns
    assert keys_made_by(*makers, output.write_json, output.write_csv) - words_in_code("docs/events.md") == set()


def test_every_public_name_is_documented():
    assert set(alcmv_stream.__all__) <= set(re.findall(r"(?m)^::: alcmv_stream\.(\w+)$", PAGES["docs/api.md"]))
