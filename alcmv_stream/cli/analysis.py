"""`alcmv-stream train`: fit a decoder to labelled recordings."""

import argparse
import gc
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alcmv_stream.cli import options
from alcmv_stream.errors import InputError, printable

if TYPE_CHECKING:
    from alcmv_stream.epochs.events import EventSelection
    from alcmv_stream.epochs.peaks import PeakMap
    from alcmv_stream.settings import Settings


# JOINED cli.events
# What `contrast`, `evoked` and `run --events` share: their flags, and the table of peaks.


def add_events(parser: Any, events: str, span: str, against: bool) -> None:
    """`events` and `span` are the help of those flags."""
    parser.add_argument("--events", action="append", default=[], metavar="A,B,...", help=events)
    if against:
        text = "the events to compare with (default: the time before each event)"
        parser.add_argument("--against", action="append", default=[], metavar="A,B,...", help=text)
    parser.add_argument("--span", type=_seconds, nargs=2, metavar=("FROM", "TO"), help=span)


def add_contrast(parser: Any, events: str) -> None:
    add_events(parser, events, "seconds from the event (default: its duration, less a reaction time)", against=True)


def add_files(parser: argparse.ArgumentParser, files: str, band: str, method: str) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=files)
    options.add_results(parser, ".html, .json, .csv, .nii, .nii.gz, .stc, or the peaks as regions in a .toml")
    own = {"band": (("LOW", "HIGH"), band), "method": ("NAME", method), "top": ("N", "peaks to list (default: 5)")}
    options.add_settings(parser, options.INPUT | own | {"grid": options.ANALYSIS["grid"]})


def request_from(args: argparse.Namespace) -> "EventSelection":
    from alcmv_stream.epochs.events import EventSelection

    return EventSelection(tuple(args.events), tuple(getattr(args, "against", ())), args.span and tuple(args.span))


def analyse(args: argparse.Namespace, analysis: Callable[[list[Path], "EventSelection", "Settings"], "PeakMap"]) -> int:
    """Write the results, and print the peaks and the names of the files."""
    from alcmv_stream.epochs.output import plan_peak_files, write_peak_files

    settings = options.settings_from(args)
    request = request_from(args)
    files = options.expand_patterns(args.files)
    planned = plan_peak_files(args.out, files, settings, args.overwrite)
    findings = analysis(files, request, settings)
    written = write_peak_files(planned, findings, settings)
    print(*map(printable, [*_summary(findings), *map(str, written)]), sep="\n")
    return 0


def _summary(findings: "PeakMap") -> list[str]:
    from alcmv_stream.epochs.output import region_flag
    from alcmv_stream.epochs.trials import describe_left_out

    used = " and ".join(str(n) for n in findings.used if n)
    lines = [f"{findings.title}: {used} trials. {describe_left_out(findings.left_out)}".strip()]
    if findings.bad:
        lines.append(f"Electrodes left out: {', '.join(f'{name} ({why})' for name, why in findings.bad.items())}.")
    for rank, peak in enumerate(findings.peaks, 1):
        place = ", ".join(f"{mm:.0f}" for mm in peak.mni_mm)
        change = "" if peak.change_db is None else f"  {peak.change_db:+5.1f} dB"
        verdict = region_flag(peak) if peak.significant else "not significant"
        numbers = f"{peak.statistic:6.1f}{change}  p = {peak.p:.3f}"
        lines.append(f"{rank:2}  {peak.region:28}{place:>15} mm  {numbers}  {verdict}")
    if not any(peak.significant for peak in findings.peaks):
        lines.append("No peak is significant, so trust none of these places. More trials may find one.")
    return lines


def _seconds(text: str) -> float:
    try:
        value = float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"expected seconds from the event, such as 0.07, but got {text!r}")
    return value


# JOINED cli.localize
# `alcmv-stream localize`: the pipeline on a file, at full speed.


def add_localize_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the recording")
    options.add_results(parser, ".jsonl, .csv, .npz, .stc, .nii, .nii.gz or .html")
    parser.add_argument(
        "--save-baseline",
        type=Path,
        metavar="FILE",
        help="keep the --baseline, or without one this whole recording, for a later --baseline FILE",
    )
    options.add_settings(parser)


def run_localize(args: argparse.Namespace) -> int:
    if not args.out and args.save_baseline is None:
        raise InputError("There is nothing to write. Add --out, such as --out report.html.")
    settings = options.settings_from(args)

    from alcmv_stream.offline.localize import localize_to_files

    gc.set_threshold(100_000)  # updates are many and hold no cycles, so looking for those often only takes time
    for path in localize_to_files(args.file, settings, args.out, args.save_baseline, args.overwrite):
        print(printable(str(path)))
    return 0


# JOINED cli.contrast
# `alcmv-stream contrast`: where band power differs between two kinds of event.


def add_contrast_arguments(parser: argparse.ArgumentParser) -> None:
    add_contrast(parser, "the events of interest, such as T1,T2")
    add_files(
        parser,
        files="recordings of one person, with events; or files of epochs",
        band="Hz, or a name such as mu (default: 4 40); 8 30 suits movement",
        method="a contrast always uses alcmv, and warns of any other",
    )


def run_contrast(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_contrast as contrast

    return analyse(args, contrast)


# JOINED cli.evoked
# `alcmv-stream evoked`: the sources of an average response.


def add_evoked_arguments(parser: argparse.ArgumentParser) -> None:
    add_events(
        parser,
        events="the events to average; needless for a file of epochs or averages",
        span="seconds from the event in which to look for sources (default: 0.05 0.3)",
        against=False,
    )
    add_files(
        parser,
        files="recordings of one person, with events; or -epo.fif, -ave.fif or epoched .set files",
        band="a filter that moves no latency, Hz (default: 0.5 40; epochs and averages get no high-pass)",
        method="multi-dipole (default), alcmv, sloreta, sms-loreta or wmne",
    )


def run_evoked(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_evoked as evoked

    return analyse(args, evoked)


# JOINED cli.train
# `alcmv-stream train`: fit a decoder to labelled recordings.


def add_train_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="recordings of one person, with events")
    parser.add_argument(
        "--classes",
        required=True,
        type=_classes,
        metavar="EVENT=CLASS,...",
        help="such as T1=left,T2=right; an event alone names its own class. "
        "The names left and right start from the built-in decoder of hands",
    )
    parser.add_argument("--out", required=True, type=Path, metavar="MODEL", help="the file to write, for --decoder")
    parser.add_argument(
        "--trial",
        type=options.positive_number,
        metavar="SECONDS",
        help="how long a task lasts (default: the event's duration, or else until the next marker, at most 4)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a model that exists")
    options.add_settings(parser)


def _classes(text: str) -> dict[str, str]:
    pairs = [[word.strip() for word in part.rsplit("=", 1)] for part in text.split(",") if part.strip()]
    classes = {pair[0]: pair[-1] for pair in pairs}
    if len(classes) < len(pairs) or len(set(classes.values())) < 2 or not all(map(all, pairs)):
        raise argparse.ArgumentTypeError(
            f"expected two or more classes with each event once, as in T1=left,T2=right, but got {text!r}"
        )
    return classes


def run_train(args: argparse.Namespace) -> int:
    from alcmv_stream._utils.storage import refuse_overwrite

    settings = options.settings_from(args)
    # The Windows shells leave patterns to the program.
    files = [found for path in args.files for found in ([] if path.exists() else _matching(path)) or [path]]
    if args.out.resolve() in map(Path.resolve, files):
        raise InputError(f"{args.out} is also one of the recordings. Give --out another name.")
    refuse_overwrite(args.out, args.overwrite)

    from alcmv_stream.decoding.model_files import save_model
    from alcmv_stream.decoding.training import train

    model, report, _ = train(files, args.classes, settings, args.trial)
    save_model(args.out, model)
    print(*map(printable, [*report, f"Saved as {args.out}."]), sep="\n")
    return 0


def _matching(pattern: Path) -> list[Path]:
    return sorted(pattern.parent.glob(pattern.name.replace("**", "*")))
