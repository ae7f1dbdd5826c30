"""The commands that list things: `streams`, with each electrode's signal quality, and `regions`."""

import argparse
import math
import textwrap
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from alcmv_stream.cli import options
from alcmv_stream.errors import InputError, printable

if TYPE_CHECKING:
    from alcmv_stream.io.lsl.discovery import ResolvedStream
    from alcmv_stream.settings import Settings

_READ_SECONDS = 4.0  # seconds that each stream is read
_ASSESSED_SECONDS = 1.3  # the last seconds of those, by which each electrode is judged
_HEAD_LOCK = threading.Lock()


def add_streams_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_network(parser)
    options.add_settings(parser, options.INPUT)


def run_streams(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    lsl_scope = options.load_lsl(args)

    from concurrent.futures import ThreadPoolExecutor

    from alcmv_stream.forward.head_model import known_electrodes
    from alcmv_stream.io.lsl.discovery import resolve_streams

    known_electrodes(settings)
    streams = resolve_streams({}) or resolve_streams({})
    if not streams:
        print(f"No stream found. Start the amplifier's LSL program. {lsl_scope}")
    with ThreadPoolExecutor(8) as pool:
        for lines in pool.map(lambda found: list(_describe_stream(found, settings)), streams):
            print(*map(printable, lines), "", sep="\n")
    return 0


def _describe_stream(found: "ResolvedStream", settings: "Settings") -> Iterator[str]:
    from alcmv_stream.io.stream import eeg_stream_score

    header = found.header
    info = found.info
    rate = f"{header.sfreq:g} Hz" if header.sfreq else "irregular"
    yield f"{header.name}  ({info.type() or 'no type'}, {len(header.labels)} channels, {rate}, on {info.hostname()})"
    if settings.stream is None and not eeg_stream_score(header):
        yield "  Not EEG."
    elif settings.stream is None or settings.stream.lower() == header.name.lower():
        try:
            yield from _describe_electrodes(found, settings)
        except InputError as error:
            wrapped = textwrap.wrap(f"Cannot be used yet. {error}", 110, break_long_words=False, break_on_hyphens=False)
            yield from (f"  {line}" for line in wrapped)


def _describe_electrodes(found: "ResolvedStream", settings: "Settings") -> Iterator[str]:
    from alcmv_stream.forward.head_model import head_from_settings, known_electrodes
    from alcmv_stream.io.channels import select_channels
    from alcmv_stream.io.lsl.inlet import read_samples
    from alcmv_stream.io.units import VoltageScaler
    from alcmv_stream.preprocessing.bad_channels import (
        assess_channels,
        line_noise_channels,
        line_noise_warning,
        signal_quality_warning,
    )
    from alcmv_stream.preprocessing.dropouts import DropoutDetector
    from alcmv_stream.preprocessing.montage_check import check_montage
    from alcmv_stream.preprocessing.subspace import find_subspace

    selection = select_channels(found.header, settings, known_electrodes(settings))
    yield f"  Would use {len(selection.names)} electrodes: {', '.join(selection.names)}"
    yield from (f"  Left out: {label} ({reason})" for label, reason in selection.left_out.items())
    samples = read_samples(found, selection.sfreq, _READ_SECONDS)
    if len(samples) < 0.25 * selection.sfreq:
        yield (
            f"  It sent {len(samples)} samples in {_READ_SECONDS:g} s, too few to judge. "
            "Start the amplifier's data flow."
        )
        return
    scaler = VoltageScaler(found.header, selection, settings)
    volts = scaler(samples)
    dropouts = DropoutDetector(len(selection.names), selection.sfreq)
    volts[dropouts.find(volts)] = math.nan
    with _HEAD_LOCK:  # the head is cached, so `run` starts sooner for it
        head = head_from_settings(selection.names, settings, selection.points)
    subspace = find_subspace(head, [volts], sfreq=selection.sfreq)
    qualities = subspace.mark(assess_channels(volts[-round(_ASSESSED_SECONDS * selection.sfreq) :], selection.sfreq))
    much_mains = line_noise_channels(qualities)
    yield f"  {'electrode':12}{'signal':13}{'RMS, uV':>7}{'mains, uV':>11}"
    for i, (name, (state, rms, mains)) in enumerate(zip(selection.names, qualities, strict=True)):
        yield f"  {name:12}{state:13}{rms:7.1f}{mains:11.1f}{'  much mains' if i in much_mains else ''}"
    if abs(len(samples) / (_READ_SECONDS * selection.sfreq) - 1) > 0.3:
        yield f"  It declares {selection.sfreq:g} Hz, but delivers about {len(samples) / _READ_SECONDS:.0f}."
    montage_warning = check_montage(volts, selection.sfreq, head, subspace)
    warnings = (
        montage_warning,
        scaler.warning,
        dropouts.warning,
        signal_quality_warning(qualities) or line_noise_warning(selection.names, qualities),
        *subspace.warnings(selection.names, labels_fit=not montage_warning),
    )
    yield from (f"  {warning}" for warning in warnings if warning)


def add_regions_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("volume", nargs="?", type=Path, metavar="VOLUME", help="your own NIfTI label volume")
    parser.add_argument("--lookup", type=Path, metavar="FILE", help="its table of values and names")


def run_regions(args: argparse.Namespace) -> int:
    import numpy as np

    from alcmv_stream.forward import atlas

    if args.volume:
        volume, affine = atlas.read_volume(args.volume)
        names = atlas.read_lookup_table(args.volume, args.lookup)
    else:
        template = atlas.load_atlas()
        volume = template.labels
        affine = template.affine
        names = dict(enumerate(template.names))
    cells = np.argwhere(volume > 0)
    values = np.ceil(volume[tuple(cells.T)]).astype(int)
    print(f"{'region':32}{'value':>6}{'cm³':>7}  centre, mm")
    for value in np.unique(values).tolist():
        own = cells[values == value]
        x, y, z = affine[:3] @ [*own.mean(axis=0), 1]
        size = len(own) * abs(np.linalg.det(affine)) / 1000
        print(f"{printable(names.get(value, str(value))):32}{value:6}{size:7.1f}  {x:.0f},{y:.0f},{z:.0f}")
    if not args.volume:
        print("\nLobes and systems. Add -lh or -rh for one side.")
        for lobe, parts in atlas.LOBES.items():
            print(f"{lobe:14}{'+'.join(parts)}")
    return 0
