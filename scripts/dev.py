"""From a fresh clone to a running project, with nothing but Python 3.11 or newer.

python scripts/dev.py demo [FLAGS]   make .venv, install, run `alcmv-stream demo`
python scripts/dev.py test [FLAGS]   make .venv, install, run the tests; --slow adds the long ones
python scripts/dev.py game [FLAGS]   make .venv, install, play the game against the simulator
python scripts/dev.py install        make .venv with everything that development needs
"""

from __future__ import annotations  # so that an older Python gets as far as being told so

import hashlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = str(PROGRAMS / ("python.exe" if os.name == "nt" else "python"))
PIP = [PYTHON, "-m", "pip", "--disable-pip-version-check"]

# Per command: the extra that it needs, and what Python is given.
COMMANDS = {
    "demo": ("view", ["-m", "alcmv_stream", "demo"]),
    "game": ("game", [str(ROOT / "scripts" / "play.py"), "--simulate"]),
    "test": ("dev", ["-m", "pytest", "-n", "3"]),
    "install": ("dev", ["-m", "alcmv_stream", "--version"]),
}

# uv does not read pip's settings. With any of these it would go past the source that the user chose.
OWN_SOURCE = {"index-url", "no-index", "proxy", "client-cert"}


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def install(extra: str, compiled: bool = False) -> None:
    """Do nothing if this extra was installed from the same pyproject.toml, in the same place."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    stamps = [VENV / f"installed-{name}" for name in (extra, "dev")]
    if Path(PYTHON).exists() and any(stamp.exists() and stamp.read_text("ascii") == wanted for stamp in stamps):
        return
    began = time.monotonic()
    say(f"[1/3] Preparing {VENV}. This happens once.")
    settings = prepare()
    say("[2/3] Choosing an installer.")
    uv = None if OWN_SOURCE & settings.keys() else find_uv()
    say(f"[3/3] Installing the packages with {'uv' if uv else 'pip'}.")
    project = ["--editable", f".[{extra}]"]
    if not (uv and with_uv(uv, project, compiled, settings)) and not with_pip(project, compiled):
        sys.exit("The installation failed; pip's reason is above. Check the network, or delete .venv and try again.")
    stamps[0].write_text(wanted, "ascii")
    say(f"Installed in {time.monotonic() - began:.0f} s.")


def prepare() -> dict[str, str]:
    """Make the environment unless it has a working pip. Gives that pip's settings."""
    settings = pip_settings()
    if settings is None and not subprocess.call([sys.executable, "-m", "venv", str(VENV)], stdout=sys.stderr):
        settings = pip_settings()
    if settings is None:
        sys.exit("Python could not make .venv. On Debian or Ubuntu, install python3-venv and try again.")
    return settings


def pip_settings() -> dict[str, str] | None:
    """From pip's files and variables, whatever their section. None if there is no pip to ask."""
    try:
        listed = subprocess.run([*PIP, "config", "list"], capture_output=True, text=True, errors="replace", check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return dict(re.findall(r"(?m)^[^.=]+\.([\w-]+)=['\"](.*)['\"]$", listed.stdout))


def find_uv() -> str | None:
    """uv fetches and unpacks many packages at once, which saves more time than getting it takes."""
    if found := shutil.which("uv", path=PROGRAMS) or shutil.which("uv"):
        return found
    subprocess.run([*PIP, "install", "--no-compile", "--only-binary", ":all:", "uv"], capture_output=True)
    return shutil.which("uv", path=PROGRAMS)


def with_uv(uv: str, project: list[str], compiled: bool, settings: dict[str, str]) -> bool:
    """From wheels alone. Where a package has none, pip is left to build it."""
    names = {"cert": "SSL_CERT_FILE", "constraint": "UV_CONSTRAINT"}
    env = {names[key]: settings[key] for key in names.keys() & settings.keys()} | dict(os.environ)
    wheels = ["--only-binary", ":all:", "--no-binary", "alcmv-stream"]  # only building the project tells its version
    flags = ["--python", PYTHON, *wheels, *["--compile-bytecode"] * compiled]
    if failed := subprocess.call([uv, "pip", "install", *flags, *project], cwd=ROOT, env=env, stdout=sys.stderr):
        say("That did not work with uv, so pip will try.")
    return not failed


def with_pip(project: list[str], compiled: bool) -> bool:
    """Of pip's many lines, show those that tell how far it is. Its errors go to the terminal as they are."""
    command = [*PIP, "install", "--prefer-binary", "--compile" if compiled else "--no-compile", *project]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True, errors="replace") as pip:
        for line in pip.stdout or ():
            if name := re.match(r"Collecting ([\w.-]+)", line):
                say(f"  Fetching {name[1]}")
            elif line.startswith("Installing collected packages"):
                say(f"  Unpacking {line.count(',') + 1} packages")
    return not pip.returncode


def main(arguments: list[str]) -> int:
    if tuple(sys.version_info) < (3, 11):
        sys.exit(f"This needs Python 3.11 or newer, but {sys.executable} is {sys.version.split()[0]}.")
    if not arguments or arguments[0] not in COMMANDS:
        print(__doc__, file=sys.stderr)
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *more = arguments
    extra, command = COMMANDS[name]
    # Compiling every module takes longer than all the rest, so Python compiles and keeps the few that it loads. The
    # commands that follow `install` are not ours to start, and would compile them every time under this variable.
    forgetful = bool(os.environ.pop("PYTHONDONTWRITEBYTECODE", ""))
    try:
        install(extra, compiled=forgetful and name == "install")
    except KeyboardInterrupt:
        say("The installation was stopped. Run the same command again to finish it.")
        return 130
    if name == "test":
        os.chdir(ROOT)
    if os.name != "nt":
        os.execv(PYTHON, [PYTHON, *command, *more])
    with subprocess.Popen([PYTHON, *command, *more]) as child:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the console gives Ctrl-C to the child too
        return child.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
