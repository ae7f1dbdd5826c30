"""Measure accuracy, and write the tables of the docs.

python scripts/validate.py --data FOLDER     everything
python scripts/validate.py --list
python scripts/validate.py --data FOLDER --only added --people 2 --print

A section is a function in scripts/validation/: `measure_NAME(data)` for real recordings, or `measure_NAME(count)` for
simulations. It returns tables by name. A table goes where a page of the docs has `<!-- name -->`.
"""

import argparse
import ast
import importlib
import logging
import os
import time
from pathlib import Path
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pages import page_with, put


class Section(NamedTuple):
    real: bool
    about: str
    module: str


def sections() -> dict[str, Section]:
    """Found by reading, since importing them all takes seconds."""
    found = {}
    for path in sorted((Path(__file__).parent / "validation").glob("*.py")):
        module = ast.parse(path.read_text(encoding="utf-8"))
        for node in module.body:
            if isinstance(node, ast.FunctionDef) and node.name.startswith("measure_"):
                about = (ast.get_docstring(node) or ast.get_docstring(module) or "").partition("\n")[0]
                found[node.name.removeprefix("measure_")] = Section(node.args.args[0].arg == "data", about, path.stem)
    return found


def run(section: str, given: Path | int, write: bool) -> None:
    start = time.process_time()
    module = importlib.import_module(f"validation.{sections()[section].module}")
    for name, result in getattr(module, f"measure_{section}")(given).items():
        print(f"{name}:\n{result}\n", flush=True)
        if write:
            put(page_with(name), name, result)
    print(f"The section {section} took {time.process_time() - start:.0f} s of processor time.\n", flush=True)


def main() -> None:
    known = sections()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder of recordings that docs/validation.md lists")
    parser.add_argument("--only", nargs="+", choices=known, metavar="SECTION", help="these sections")
    parser.add_argument("--list", action="store_true", help="name the sections, and stop")
    parser.add_argument("--trials", type=int, default=100, help="for each simulated condition (default: 100)")
    parser.add_argument("--people", type=int, help="at most this many recordings of each group; implies --print")
    parser.add_argument("--print", action="store_true", help="only print the tables; leave the docs as they are")
    args = parser.parse_args()
    if args.list:
        print("\n".join(f"{name:14}{section.about}" for name, section in known.items()))
        return
    if args.trials < 2 or (args.people is not None and args.people < 1):
        parser.error("Give at least 2 trials and 1 person.")
    if args.data is None and any(known[name].real for name in args.only or ()):
        parser.error("Sections on real recordings need --data.")
    os.environ["TQDM_DISABLE"] = "1"
    logging.disable(logging.WARNING)
    from validation import people

    people.most = args.people
    for name in args.only or known:
        if known[name].real and args.data is None:
            print(f"Skipping {name}, which needs --data.")
        else:
            run(name, args.data if known[name].real else args.trials, not (args.print or args.people))


if __name__ == "__main__":
    main()
