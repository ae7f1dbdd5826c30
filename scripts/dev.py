"""From a fresh clone to a running project, with nothing but Python 3.11 or newer.

python scripts/dev.py demo [FLAGS]   make .venv, install, run `alcmv-stream demo`
python scripts/dev.py test [FLAGS]   make .venv, install, run the tests; --slow adds the long ones
python scripts/dev.py game [FLAGS]   make .venv, install, play the game against the simulator
python scripts/dev.py install        make .venv with everything that development needs
"""

import hashlib
import os
import signal
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))

# Per command: the extra that it needs, and what Python is given.
COMMANDS = {
    "demo": ("view", ["-m", "alcmv_stream", "demo"]),
    "game": ("game", [str(ROOT / "scripts" / "play.py"), "--simulate"]),
    "test": ("dev", ["-m", "pytest", "-n", "3"]),
    "install": ("dev", ["-m", "alcmv_stream", "--version"]),
}


def install(extra: str) -> None:
    """Do nothing if this extra was installed from the same pyproject.toml, in the same place."""
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    stamps = [VENV / f"installed-{name}" for name in (extra, "dev")]
    if Path(PYTHON).exists() and any(stamp.exists() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Installing into {VENV}. This happens once, and takes a minute or two.", file=sys.stderr, flush=True)
    has_pip = Path(PYTHON).exists() and not subprocess.call([PYTHON, "-c", "import pip"], stderr=subprocess.DEVNULL)
    if not has_pip and subprocess.call([sys.executable, "-m", "venv", str(VENV)], stdout=sys.stderr):
        sys.exit("Python could not make .venv. On Debian or Ubuntu, install python3-venv and try again.")
    pip = [PYTHON, "-m", "pip", "install", "--disable-pip-version-check", "--quiet", "--editable", f".[{extra}]"]
    if subprocess.call(pip, cwd=ROOT, stdout=sys.stderr):
        sys.exit("The installation failed; pip's reason is above. Check the network, or delete .venv and try again.")
    stamps[0].write_text(wanted)


def main(arguments: list[str]) -> int:
    if tuple(sys.version_info) < (3, 11):
        sys.exit(f"This needs Python 3.11 or newer, but {sys.executable} is {sys.version.split()[0]}.")
    if not arguments or arguments[0] not in COMMANDS:
        print(__doc__, file=sys.stderr)
        return 0 if arguments[:1] in (["-h"], ["--help"]) else 2
    name, *more = arguments
    extra, command = COMMANDS[name]
    install(extra)
    if name == "test":
        os.chdir(ROOT)
    if os.name != "nt":
        os.execv(PYTHON, [PYTHON, *command, *more])
    with subprocess.Popen([PYTHON, *command, *more]) as child:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the console gives Ctrl-C to the child too
        return child.wait()


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
