"""Fit the built-in decoder of hands, alcmv_stream/decoding/data/hands.npz. It takes about seven minutes.

python scripts/make_hands.py FOLDER     the folder that holds eegmmidb/ and eegmmidb_more/
"""

import argparse
import logging
import os
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from alcmv_stream.decoding.model_files import BUILT_IN_PATH, save_model
from validation import motor_imagery


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path, metavar="FOLDER")
    parser.add_argument("--out", type=Path, default=BUILT_IN_PATH, help="where to write it instead")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    people = motor_imagery.all_motor_runs(args.data)
    if len(people) < 2:
        parser.error(f"{args.data} needs recordings of several people, such as eegmmidb/S001R03.edf")
    save_model(
        args.out, motor_imagery.fit_hands_model([motor_imagery.subject_examples(files) for files in people.values()])
    )
    print(f"Fitted on {', '.join(people)}, and saved as {args.out}.")


if __name__ == "__main__":
    main()
