"""Settings from a TOML file, an installed example or a recording, and from flags."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from alcmv_stream._utils.text import read_text
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward.montage import is_montage_file
from alcmv_stream.io.recorder import read_recorded_settings
from alcmv_stream.settings import Settings, explain_validation_error

# What `_repair_token` looks at in a settings file, which may have been through a word processor:
#   kept     a comment, or a string that is right as it stands
#   plain    a string in straight double quotes, whose backslashes may belong to a Windows path
#   curly, single    a string in typographic quotes
#   minus    a typographic minus sign or dash
#   comma    a setting whose number has a decimal comma
#   truth    a boolean with capitals
_TOKEN = re.compile(
    r"""(?P<kept>\#.*|\"\"\"(?s:.*?)\"\"\"|'''(?s:.*?)'''|'[^'\n]*')
    |"(?P<plain>(?:[^"\n\\]|\\.)*\\?)"
    |["“”„«](?P<curly>[^"“”»\n]*)["“”»]
    |['‘’‚](?P<single>[^'‘’\n]*)['‘’]
    |(?P<minus>[−–])
    |(?P<comma>^[ \t]*(?!band)[\w.-]+[ \t]*=[ \t]*[+-]?\d+,\d+(?=[ \t]*(?:\#|$)))
    |(?P<truth>(?<==)[ \t]*(?:True|TRUE|False|FALSE)\b)""",
    re.VERBOSE | re.MULTILINE,
)


def example_configs() -> dict[str, Path]:
    """The installed settings files, by name. A wheel has them inside the package, and a checkout beside it."""
    package = Path(__file__).resolve().parents[1]
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def find_config(given: Path) -> Path:
    """The file of that name if there is one, or else the installed example."""
    if given.is_file() or given.parent not in (Path(), Path("configs")):
        return given
    known = example_configs()
    name = given.name.lower().removesuffix(".toml")
    if name in known and (not given.suffix or given.parent.name):  # a mistyped file of one's own is no example
        return known[name]
    if given.suffix or given.parent.name or given.exists():
        return given
    raise InputError(
        f"The settings file {printable(str(given))} does not exist, and no example has that name."
        f"{did_you_mean(name, known)} The examples are {', '.join(known)}."
    )


def load_settings(path: Path | None, flags: dict[str, Any]) -> Settings:
    """Flags win over the file. The file's paths count from its folder, the flags' from the current one."""
    path = find_config(path) if path else None
    values = _read_values(path) if path else {}
    flags = _normalize_flags(flags, values)
    try:
        settings = Settings.model_validate(values | flags)
    except ValidationError as error:
        where = f" (from {path} and the flags)" if path else ""
        too_long = any(problem["type"] == "too_long" for problem in error.errors())
        hint = "\nIn a list, write decimals with a point, as in [7.5, 12.5]." if too_long else ""
        raise InputError(f"The settings{where} need correcting:\n{explain_validation_error(error)}{hint}") from error
    if path is None:
        return settings
    return _resolve_paths(path.parent, settings, values.keys() - flags.keys())


def config_in_recording(recording: Path) -> Path | None:
    """The recording itself if it is of a visit or had a trigger. Its stored settings then reproduce that run."""
    stored = read_recorded_settings(recording)
    return recording if stored and (stored.visit or stored.settings.get("trigger") is not None) else None


def with_absolute_paths(settings: Settings) -> Settings:
    """The settings with their paths counted from the current folder."""
    return _resolve_paths(Path.cwd(), settings, settings.model_fields_set)


def _normalize_flags(flags: dict[str, Any], file_values: dict[str, Any]) -> dict[str, Any]:
    """Accept decimal commas, and merge the flags of a visit into the file's table."""
    flags = dict(flags)
    if isinstance(flags.get("visit"), dict) and isinstance(file_values.get("visit"), dict):
        visit_flags = {key: _with_decimal_point(value) for key, value in flags["visit"].items()}
        flags["visit"] = file_values["visit"] | visit_flags
    if isinstance(flags.get("band"), list | tuple):
        flags["band"] = [_with_decimal_point(edge) for edge in flags["band"]]
    for key in flags.keys() & {"window", "sfreq", "grid"}:
        flags[key] = _with_decimal_point(flags[key])
    return flags


def _with_decimal_point(value: Any) -> Any:
    return value.replace(",", ".") if isinstance(value, str) and re.fullmatch(r"\d+,\d\d?", value) else value


def _resolve_paths(folder: Path, settings: Settings, keys: Iterable[str]) -> Settings:
    """The settings with the paths under these keys counted from `folder`."""
    changes = {key: _relative_to_folder(getattr(settings, key), folder) for key in keys}
    if "decoder" in changes and settings.decoder == Path("hands") and not changes["decoder"].is_file():
        del changes["decoder"]  # it names the built-in decoder
    montage = changes.get("montage")
    if isinstance(montage, str) and is_montage_file(montage):
        changes["montage"] = str(_relative_to_folder(Path(montage), folder))
    return settings.model_copy(update=changes)


def _relative_to_folder(value: Any, folder: Path) -> Any:
    """`value` with every path in it counted from `folder`."""
    if isinstance(value, Path):
        return folder / Path(str(value).replace("\\", "/")).expanduser()
    if isinstance(value, tuple):
        return tuple(_relative_to_folder(item, folder) for item in value)
    if isinstance(value, BaseModel):
        given = value.model_fields_set
        return value.model_copy(update={key: _relative_to_folder(getattr(value, key), folder) for key in given})
    return value


def _read_values(path: Path) -> dict[str, Any]:
    """The settings in a TOML file, or those that a recording was made with."""
    if path.suffix.lower() == ".xdf" and path.is_file():
        if stored := read_recorded_settings(path):
            return stored.settings
        raise InputError(f"{path} holds no settings that can be read. Only `feedback` and `run --record` store them.")
    text = read_text(path)
    try:
        return tomllib.loads(_TOKEN.sub(_repair_token, text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        lines = text.rstrip().split("\n")
        found = re.search(r"at line (\d+)", str(error))
        line_number = min(int(found[1]), len(lines)) if found else len(lines)
        line = lines[line_number - 1]
        raise InputError(
            f"{path} is not valid TOML: {error}:\n    {printable(line.strip())}\n"
            'Write each setting once, on a line of its own, as in window = 2.5, method = "alcmv" or '
            "band = [8, 13]. A comment begins with #."
        ) from error


def _repair_token(token: re.Match[str]) -> str:
    """Rewrite what can only mean one thing as TOML."""
    kind = token.lastgroup
    text = token[token.lastgroup or 0]
    if kind == "kept":
        return text
    if kind == "minus":
        return "-"
    if kind == "truth":
        return text.lower()
    if kind == "comma":
        # 1,500 is one and a half to some and fifteen hundred to others.
        return text if re.search(r"=\s*[1-9]\d{0,2},\d{3}$", text) else text.replace(",", ".")
    # No setting holds a tab or a line break, so the \t of "C:\temp" is part of a path.
    if kind == "plain" and "\\" not in re.sub(r'\\(["\\]|u[0-9a-fA-F]{4})', "", text):
        return token[0]
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
