"""Draw the README's picture: one real person's EEG with closed eyes, and the sources that the engine finds in it.

python scripts/picture.py --data FOLDER
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from nilearn import plotting

from pages import DOCS, percent
from validation.added_dipoles import track_unmodified_run
from validation.mne_methods import band_passed
from validation.people import DEFAULT_AMPLIFIER, PhysionetRun, read_run
from validation.tracks import SourceTrack

CREDIT = "PhysioNet EEG Motor Movement/Imagery Dataset (Schalk et al. 2004; Goldberger et al. 2000; ODC-By 1.0)"
SHOWN = ("Fp1", "F7", "T7", "C3", "Cz", "P3", "O1", "O2")
_TRACE_SPACING_UV = 130


def draw_traces(axes: Any, recording: PhysionetRun, start: float, seconds: float = 4.0) -> None:
    samples = 1e6 * band_passed(recording.samples, recording.sfreq, (0.5, 70))
    samples = samples[round(start * recording.sfreq) : round((start + seconds) * recording.sfreq)]
    levels = -_TRACE_SPACING_UV * np.arange(len(SHOWN))
    shown = samples[:, [recording.channels.index(name) for name in SHOWN]] + levels
    axes.plot(np.arange(len(samples)) / recording.sfreq, shown, color="#24303c", linewidth=0.6)
    axes.set(yticks=levels, yticklabels=SHOWN, xlim=(0, seconds), xlabel="Seconds", xticks=range(int(seconds) + 1))
    axes.set_title(f"In: EEG with closed eyes ({len(SHOWN)} of {len(recording.channels)} electrodes)")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(axis="y", length=0)


def draw_sources(figure: Figure, axes: Any, track: SourceTrack) -> None:
    """A dot for each voxel that was ever the strongest source, whose area is the time for which it was."""
    places, counts = np.unique(track.mni_mm[track.region != ""], axis=0, return_counts=True)
    brain = plotting.plot_glass_brain(None, display_mode="xz", figure=figure, axes=axes)
    brain.add_markers(places, "#d9480f", 3000 * counts / counts.sum(), alpha=0.55, edgecolors="none")
    axes.set_title(f"Out: the strongest source, at the back in {percent(track.at_back.mean())} of updates")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds eegmmidb/")
    parser.add_argument("--person", default="S004")
    parser.add_argument("--out", type=Path, default=DOCS / "images" / "real.png")
    args = parser.parse_args()
    path = args.data / "eegmmidb" / f"{args.person}R02.edf"
    if not path.is_file():
        parser.error(f"{path} does not exist. docs/validation.md lists the data.")
    figure = Figure(figsize=(11, 3.9))
    draw_traces(figure.add_axes((0.05, 0.19, 0.36, 0.71)), read_run(path, DEFAULT_AMPLIFIER), start=20)
    draw_sources(figure, figure.add_axes((0.45, 0.1, 0.54, 0.8)), track_unmodified_run(path))
    note = f"One minute of person {args.person}, at default settings and with no MRI. Data: {CREDIT}."
    figure.text(0.5, 0.015, note, ha="center", fontsize=8, color="#555")
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    main()
