"""`alcmv-stream streams`: what is in reach, what would be used, and how good each electrode is."""

import argparse
import math
import textwrap
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING

from alcmv_stream.cli import options
from alcmv_stream.errors import InputError, printable

if TYPE_CHECKING:
    from alcmv_stream.acquire.lsl.scout import Found
    from alcmv_stream.settings.model import Settings

_LISTEN = 4.0  # seconds
_JUDGED = 1.3  # the last seconds of those, by which each electrode is judged
_BUILDING = threading.Lock()


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_network(parser)
    options.add_settings(parser, options.INPUT)


def run(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    reach = options.load_lsl(args)

    from concurrent.futures import ThreadPoolExecutor

    from alcmv_stream.acquire.lsl.scout import look
    from alcmv_stream.head.model import known_names

    known_names(settings)
    streams = look({}) or look({})
    if not streams:
        print(f"No stream found. Start the amplifier's LSL program. {reach}")
    with ThreadPoolExecutor(8) as pool:
        for lines in pool.map(lambda found: list(_describe(found, settings)), streams):
            print(*map(printable, lines), "", sep="\n")
    return 0


def _describe(found: "Found", settings: "Settings") -> Iterator[str]:
    from alcmv_stream.acquire.header import eeg_likeness

    header, info = found.header, found.info
    rate = f"{header.sfreq:g} Hz" if header.sfreq else "irregular"
    yield f"{header.name}  ({info.type() or 'no type'}, {len(header.labels)} channels, {rate}, on {info.hostname()})"
    if settings.stream is None and not eeg_likeness(header):
        yield "  Not EEG."
    elif settings.stream is None or settings.stream.lower() == header.name.lower():
        try:
            yield from _electrodes(found, settings)
        except InputError as error:
            wrapped = textwrap.wrap(f"Cannot be used yet. {error}", 110, break_long_words=False, break_on_hyphens=False)
            yield from (f"  {line}" for line in wrapped)


def _electrodes(found: "Found", settings: "Settings") -> Iterator[str]:
    from alcmv_stream.acquire.electrodes import select
    from alcmv_stream.acquire.lsl.inlet import sample
    from alcmv_stream.acquire.scaler import Scaler
    from alcmv_stream.clean.cap_fit import misfit
    from alcmv_stream.clean.filler import Filler
    from alcmv_stream.clean.quality import assess, complaint
    from alcmv_stream.head.model import head_for, known_names

    selection = select(found.header, settings, known_names(settings))
    yield f"  Would use {len(selection.names)} electrodes: {', '.join(selection.names)}"
    yield from (f"  Left out: {label} ({reason})" for label, reason in selection.left_out.items())
    samples = sample(found, selection.sfreq, _LISTEN)
    if len(samples) < 0.25 * selection.sfreq:
        yield f"  It sent {len(samples)} samples in {_LISTEN:g} s, too few to judge. Start the amplifier's data flow."
        return
    scaler = Scaler(found.header, selection, settings)
    volts, filler = scaler(samples), Filler(len(selection.names), selection.sfreq)
    volts[filler.find(volts)] = math.nan
    qualities = assess(volts[-round(_JUDGED * selection.sfreq) :], selection.sfreq)
    yield f"  {'electrode':12}{'signal':11}{'RMS, uV':>9}{'mains, uV':>11}"
    for name, (state, rms, mains) in zip(selection.names, qualities, strict=True):
        yield f"  {name:12}{state:11}{rms:9.1f}{mains:11.1f}"
    if abs(len(samples) / (_LISTEN * selection.sfreq) - 1) > 0.3:
        yield f"  It declares {selection.sfreq:g} Hz, but delivers about {len(samples) / _LISTEN:.0f}."
    with _BUILDING:  # the head is cached, so `run` starts sooner for it
        head = head_for(selection.names, settings, selection.points)
    warnings = misfit(volts, selection.sfreq, head), scaler.warning, filler.warning, complaint(qualities)
    yield from (f"  {warning}" for warning in warnings if warning)
