"""The commands that analyse recordings: `localize`, `contrast`, `evoked` and `train`."""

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


def _add_event_flags(parser: Any, events: str, span: str, against: str = "") -> None:
    """Add --events, --span and optionally --against. The arguments are their help texts."""
    parser.add_argument("--events", action="append", default=[], metavar="A,B,...", help=events)
    if against:
        text = f"{against} (default: the time before each event)"
        parser.add_argument("--against", action="append", default=[], metavar="A,B,...", help=text)
    parser.add_argument("--span", type=_seconds, nargs=2, metavar=("FROM", "TO"), help=span)


def add_contrast_flags(parser: Any, events: str, against: str = "the events to compare with") -> None:
    _add_event_flags(parser, events, "seconds from the event (default: its duration, less a reaction time)", against)


def _add_file_flags(parser: argparse.ArgumentParser, files: str, band: str, method: str) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help=files)
    options.add_results(parser, ".html, .json, .csv, .nii, .nii.gz, .stc, or the peaks as regions in a .toml")
    own = {"band": (("LOW", "HIGH"), band), "method": ("NAME", method), "top": ("N", "peaks to list (default: 5)")}
    options.add_settings(parser, options.INPUT | own | {"grid": options.ANALYSIS["grid"]})


def selection_from(args: argparse.Namespace) -> "EventSelection":
    from alcmv_stream.epochs.events import EventSelection

    return EventSelection(tuple(args.events), tuple(getattr(args, "against", ())), args.span and tuple(args.span))


def _run_peak_analysis(
    args: argparse.Namespace, settings: "Settings", inputs: list[Path], analysis: Callable[[], "PeakMap"]
) -> int:
    """Write the results, and print the peaks and the names of the files."""
    from alcmv_stream.epochs.output import plan_peak_files, write_peak_files

    planned = plan_peak_files(args.out, inputs, settings, args.overwrite)
    peak_map = analysis()
    written = write_peak_files(planned, peak_map, settings)
    print(*map(printable, [*_peak_table(peak_map), *map(str, written)]), sep="\n")
    return 0


def _peak_table(peak_map: "PeakMap") -> list[str]:
    from alcmv_stream.epochs.output import region_flag
    from alcmv_stream.epochs.trials import describe_electrodes, describe_left_out

    used = " and ".join(str(n) for n in peak_map.used if n)
    lines = [f"{peak_map.title}: {used} trials. {describe_left_out(peak_map.left_out)}".strip()]
    lines += describe_electrodes(peak_map.bad, peak_map.trial_faults)
    for rank, peak in enumerate(peak_map.peaks, 1):
        place = ", ".join(f"{mm:.0f}" for mm in peak.mni_mm)
        radius = f"within {peak.radius_mm:3.0f} mm" if rank in peak_map.marked_peaks else ""
        change = "" if peak.change_db is None else f"  {peak.change_db:+5.1f} dB"
        verdict = region_flag(peak) if peak.significant else "not significant"
        test = f"p = {peak.p:.3f}  {verdict}" if peak_map.tested else "no p"
        lines.append(f"{rank:2}  {peak.region:28}{place:>15} mm  {radius:13}  {peak.statistic:6.1f}{change}  {test}")
    if peak_map.marked_peaks:
        lines.append(
            "A p-value says that there is an effect, not where. The radius holds the source nine times in ten."
        )
    else:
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
    add_contrast_flags(
        parser,
        events="the events of interest, such as T1,T2 (default: all epochs, or the whole recording)",
        against="the events to compare with, or a recording or a file of epochs",
    )
    _add_file_flags(
        parser,
        files="recordings of one person, or files of epochs",
        band="Hz, or a name such as mu (default: 4 40); 8 30 suits movement",
        method="a contrast always uses alcmv, and warns of any other",
    )


def run_contrast(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_contrast as contrast
    from alcmv_stream.epochs.inputs import names_a_file

    settings = options.settings_from(args)
    files = options.expand_patterns(args.files)
    against_files = []
    if all(names_a_file(against, bool(args.events)) for against in args.against):
        against_files = options.expand_patterns([Path(against) for against in args.against])
        args.against = []
    selection = selection_from(args)
    inputs = files + against_files
    return _run_peak_analysis(args, settings, inputs, lambda: contrast(files, selection, settings, against_files))


def add_evoked_arguments(parser: argparse.ArgumentParser) -> None:
    _add_event_flags(
        parser,
        events="the events to average; needless for a file of epochs or averages",
        span="seconds from the event in which to look for sources (default: 0.05 0.3)",
    )
    _add_file_flags(
        parser,
        files="recordings of one person, with events; or -epo.fif, -ave.fif or epoched .set files",
        band="a filter that moves no latency, Hz; LOW may be 0 (default: 0.5 40, or 0 40 for epochs and averages)",
        method="multi-dipole (default), alcmv, sloreta, sms-loreta or wmne",
    )


def run_evoked(args: argparse.Namespace) -> int:
    from alcmv_stream.epochs.analysis import run_evoked as evoked
    from alcmv_stream.epochs.analysis import without_high_pass

    settings = without_high_pass(vars(args), lambda flags: options.settings_from(argparse.Namespace(**flags)))
    files = options.expand_patterns(args.files)
    selection = selection_from(args)
    return _run_peak_analysis(args, settings, files, lambda: evoked(files, selection, settings))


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
