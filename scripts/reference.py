"""Write the reference of commands and settings into the docs, from the code that defines them.

python scripts/reference.py

A flag's text is its `help`, and a setting's is the docstring under its field. A test fails while a page is out of date.
"""

import argparse
import ast
import inspect
import json
from collections import Counter
from itertools import pairwise

from pydantic import BaseModel

from alcmv_stream import settings
from alcmv_stream.cli import options
from alcmv_stream.cli.main import COMMANDS, parser_for
from pages import page_with, put

SETTINGS_TABLES: dict[str, type[BaseModel]] = {
    "settings": settings.Settings,
    "settings-regions": settings.Region,
    "settings-feedback": settings.FeedbackProtocol,
    "settings-trigger": settings.TriggerSettings,
    "settings-visit": settings.Timetable,
}
_SETTINGS_FLAGS = {*options.INPUT, *options.ANALYSIS, "connectivity"}


def sections() -> dict[str, str]:
    """Each generated part of the docs, by the name of its place."""
    return command_sections() | {name: settings_section(model) for name, model in SETTINGS_TABLES.items()}


def command_sections() -> dict[str, str]:
    """Each command's own flags. Those that several commands share word for word are described once."""
    flags = {command: _flags_of(command) for command in COMMANDS}
    uses = Counter(line for lines in flags.values() for line in lines.values())
    found = {"shared-flags": "\n".join(line for line, count in uses.items() if count > 1)}
    for command, lines in flags.items():
        own = "\n".join(line for line in lines.values() if uses[line] == 1)
        shared = ", ".join(f"`{flag}`" for flag, line in lines.items() if uses[line] > 1)
        paragraphs = [own, f"Shared flags: {shared}." if shared else ""]
        found[f"flags-{command}"] = "\n\n".join(filter(None, paragraphs))
    return found


def _flags_of(command: str) -> dict[str, str]:
    """A line of Markdown for each argument that is no setting."""
    (commands,) = (each for each in parser_for(command)._actions if isinstance(each, argparse._SubParsersAction))
    groups = [group for group in commands.choices[command]._action_groups if group.title != "settings"]
    lines = {}
    for action in (action for group in groups for action in group._group_actions if action.dest != "help"):
        if not action.help:
            raise ValueError(f"`{command}` has no help for {action.dest}")
        metavar = action.metavar or (() if action.nargs == 0 else action.dest.upper())
        words = [*action.option_strings[:1], *([metavar] if isinstance(metavar, str) else metavar)]
        lines[words[0]] = f"- `{' '.join(words)}`: {action.help % vars(action)}"
    return lines


def settings_section(model: type[BaseModel]) -> str:
    """A line for each field, with its default and its choices. Those that are flags too begin with dashes."""
    docstrings = _field_docstrings(model)
    lines = []
    for name, field in model.model_fields.items():
        dashes = "--" if model is settings.Settings and name in _SETTINGS_FLAGS else ""
        has_default = not field.is_required() and field.default not in (None, (), "")
        default = f" (`{json.dumps(field.default, separators=(',', ':'))}`)" if has_default else ""
        choices = [each for each in getattr(field.annotation, "__args__", ()) if isinstance(each, str)]
        unnamed = any(f"`{choice}`" not in docstrings[name] for choice in choices)
        listed = f" One of {', '.join(f'`{choice}`' for choice in choices)}." if unnamed else ""
        lines.append(f"- `{dashes}{name}`{default}: {docstrings[name]}{listed}")
    return "\n".join(lines)


def _field_docstrings(model: type[BaseModel]) -> dict[str, str]:
    (definition,) = ast.parse(inspect.getsource(model)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(field.target): " ".join(ast.literal_eval(below.value).split())
        for field, below in pairwise(definition.body)
        if isinstance(field, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


def main() -> None:
    for name, text in sections().items():
        put(page_with(name), name, text)


if __name__ == "__main__":
    main()
