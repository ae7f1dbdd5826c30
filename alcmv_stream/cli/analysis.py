"""The commands that _run_peak_analysis recordings: `localize`, `contrast`, `evoked` and `train`."""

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


def _add_event_flags(parser: Any, events: str, span: str, against: bool) -> None:
    """Add --events, --span and optionally --against. `events` and `span` are their help texts."""
    parser.add_argument("--events", action="append", default=[], metavar="A,B,...", help=events)
    if against:
        text = "the events to compare with (default: the time before each event)"
        parser.add_argument("--against", action="append", default=[], metavar="A,B,...", help=text)
    parser.add_argument("--span", type=_seconds, nargs=2, metavar=("FROM", "TO"), help=span)


def add_contrast_flags(parser: Any, events: str) -> None:
    _add_event_flags(
        parser, events, "seconds from the event (default: its duration, less a reaction time)", against=True
    )


def _add_file_flags(parser: argparse.ArgumentParser, files: str, band: str, method: str) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=files)
    options.add_results(parser, ".html, .json, .csv, .nii, .nii.gz, .stc, or the peaks as regions in a .toml")
    own = {"band": (("LOW", "HIGH"), band), "method": ("NAME", method), "top": ("N", "peaks to list (default: 5)")}
    options.add_settings(parser, options.INPUT | own | {"grid": options.ANALYSIS["grid"]})


def selection_from(args: argparse.Namespace) -> "EventSelection":
    from alcmv_stream.epochs.events import EventSelection

    return EventSelection(tuple(args.events), tuple(getattr(args, "against", ())), args.span and tuple(args.span))


def _run_peak_analysis(
    args: argparse.Namespace, analysis: Callable[[list[Path], "EventSelection", "Settings"], "PeakMap"]
) -> int:
    """Write the results, and print the peaks and the names of the files."""
    from alcmv_stream.epochs.output import plan_peak_files, write_peak_files

    settings = options.settings_from(args)
    selection = selection_from(args)
    files = options.expand_patterns(args.files)
    planned = plan_peak_files(args.out, files, settings, args.overwrite)
    peak_map = analysis(files, selection, settings)
    written = write_peak_files(planned, peak_map, settings)
    print(*map(printable, [*_peak_table(peak_map), *map(str, written)]), sep="\n")
    return 0


def _peak_table(peak_map: "PeakMap") -> list[str]:
    from alcmv_stream.epochs.output import region_flag
    from alcmv_stream.epochs.trials import describe_left_out

    used = " and ".join(str(n) for n in peak_map.used if n)
    lines = [f"{peak_map.title}: {used} trials. {describe_left_out(peak_map.left_out)}".strip()]
    if peak_map.bad:
        lines.append(f"Electrodes left out: {', '.join(f'{name} ({why})' for name, why in peak_map.bad.items())}.")
    for rank, peak in enumerate(peak_map.peaks, 1):
        place = ", ".join(f"{mm:.0f}" for mm in peak.mni_mm)
        change = "" if peak.change_db is None else f"  {peak.change_db:+5.1f} dB"
        verdict = region_flag(peak) if peak.significant else "not significant"
        numbers = f"{peak.statistic:6.1f}{change}  p = {peak.p:.3f}"
        lines.append(f"{rank:2}  {peak.region:28}{place:>15} mm  {numbers}  {verdict}")
    if not any(peak.significant for peak in peak_map.peaks):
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


def add_contrast_arguments(parser: argparse.ArgumentParser) -> None:
    add_contrast_flags(parser, "the events of interest, such as T1,T2")
    _add_file_flags(
        parser,
        files="recordings of one person, with events; or files of epochs",
        band="Hz, or a name such as mu (default: 4 40); 8 30 suits movement",
        method="a contrast always uses alcmv, and warns of any other",
    )


def run_contrast(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_contrast as contrast

    return _run_peak_analysis(args, contrast)


def add_evoked_arguments(parser: argparse.ArgumentParser) -> None:
    _add_event_flags(
        parser,
        events="the events to average; needless for a file of epochs or averages",
        span="seconds from the event in which to look for sources (default: 0.05 0.3)",
        against=False,
    )
    _add_file_flags(
        parser,
        files="recordings of one person, with events; or -epo.fif, -ave.fif or epoched .set files",
        band="a filter that moves no latency, Hz (default: 0.5 40; epochs and averages get no high-pass)",
        method="multi-dipole (default), alcmv, sloreta, sms-loreta or wmne",
    )


def run_evoked(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_evoked as evoked

    return _run_peak_analysis(args, evoked)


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
    files = options.expand_patterns(args.files)
    if args.out.resolve() in map(Path.resolve, files):
        raise InputError(f"{args.out} is also one of the recordings. Give --out another name.")
    refuse_overwrite(args.out, args.overwrite)

    from alcmv_stream.decoding.model_files import save_model
    from alcmv_stream.decoding.training import train

    model, report, _ = train(files, args.classes, settings, args.trial)
    save_model(args.out, model)
    print(*map(printable, [*report, f"Saved as {args.out}."]), sep="\n")
    return 0
