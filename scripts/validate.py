"""Measure accuracy, and write the tables and plots of docs/validation.md.

python scripts/validate.py --data FOLDER     everything, in about 45 minutes
python scripts/validate.py --only windows --trials 20 --print
"""

import argparse
import importlib
import logging
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from pages import DOCS, put

SIMULATED = ("agreement", "windows", "topographies", "tracking", "background", "feedback")
REAL = ("real", "decoders")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, help="the folder that holds eegmmidb/ and own_head/")
    parser.add_argument("--only", nargs="+", choices=SIMULATED + REAL, help="these sections")
    parser.add_argument("--trials", type=int, default=200, help="per condition (default: 200)")
    parser.add_argument("--print", action="store_true", help="only print the tables; leave the docs as they are")
    args = parser.parse_args()
    os.environ["TQDM_DISABLE"] = "1"
    logging.disable(logging.WARNING)
    for section in args.only or SIMULATED + REAL:
        if section in REAL and args.data is None:
            print(f"Skipping {section}, which needs --data.")
            continue
        module = importlib.import_module(f"validation.{section}")
        for name, result in module.measure(args.data if section in REAL else args.trials).items():
            if isinstance(result, str):
                print(f"{result}\n", flush=True)
                if not args.print:
                    put(DOCS / "validation.md", name, result)
            elif not args.print:
                result.savefig(DOCS / "images" / f"{name}.png", dpi=110)


if __name__ == "__main__":
    main()
