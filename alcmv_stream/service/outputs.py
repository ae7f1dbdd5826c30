"""Results for programs that do not speak ZeroMQ: values, signals and triggers as LSL streams, and as OSC."""

import argparse
import functools
import re
import socket
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, Protocol

from alcmv_stream.errors import InputError, import_optional

if TYPE_CHECKING:
    from alcmv_stream.io.lsl.outlet import SignalOutlet
    from alcmv_stream.results import Update
    from alcmv_stream.settings import Settings


def add_output_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("region, feedback and decoder values")
    group.add_argument("--lsl-out", metavar="NAME", help="also send them as an LSL stream of this name")
    group.add_argument("--osc", type=_parse_osc_target, metavar="[HOST:]PORT", help="also send them as OSC, over UDP")
    group.add_argument(
        "--lsl-signals", metavar="NAME", help="send the regions' time courses as a regular LSL stream of this name"
    )


def _parse_osc_target(text: str) -> tuple[str, int]:
    host, _, port = text.strip().rpartition(":")
    if not (port.isdecimal() and 0 < int(port) <= 65535) or "/" in host:
        raise argparse.ArgumentTypeError(f"expected PORT or HOST:PORT, such as 9000, but got {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


class _Sink(Protocol):
    def send(self, update: "Update", stalled: bool) -> None:
        """Send an update. With `stalled` it is the last one again, and whatever it granted is withdrawn."""


class _LslOutput:
    """One sample per update, stamped with the time of the EEG that it describes."""

    def __init__(self, name: str, settings: "Settings", classes: Sequence[str]) -> None:
        import pylsl

        from alcmv_stream.io.lsl.outlet import results_info

        channels = [(f"power:{region.name}", "(nA m)^2") for region in settings.regions]
        channels += [(field, "") for field in ("value", "threshold", "reward") if settings.feedback]
        channels += [(f"probability:{label}", "") for label in classes]
        described = [(label, unit, "Control") for label, unit in channels]
        self._outlet: Any = pylsl.StreamOutlet(results_info(name, "Control", described, 0.0, "float32"))
        self._n_regions = len(settings.regions)
        self._classes = tuple(classes)  # the stream keeps its channels, whatever decoder comes later
        self._uniform = self._probabilities = [1 / len(classes) for _ in classes]

    def send(self, update: "Update", stalled: bool) -> None:
        # Regions that are added from the live view come last, and have no channel.
        values = [region.power for region in (update.regions or ())[: self._n_regions]]
        if feedback := update.feedback:
            values += [feedback.value, feedback.threshold, feedback.reward and not stalled]
        if stalled or not update.warm:
            self._probabilities = self._uniform
        elif update.decision:
            self._probabilities = [update.decision.probabilities.get(label, 0.0) for label in self._classes]
        self._outlet.push_sample(values + self._probabilities, 0.0 if stalled else update.t)  # 0 is "now"

    def close(self) -> None:
        self._outlet = None


class _LslTriggers:
    """One marker per trigger, sent at once and stamped with the time at which the phase will be reached."""

    def __init__(self, name: str) -> None:
        import pylsl

        from alcmv_stream.io.lsl.outlet import results_info
        from alcmv_stream.io.stream import TRIGGER_LABEL

        self._sample = [TRIGGER_LABEL]
        info = results_info(name, "Markers", [(TRIGGER_LABEL, "", "Markers")], 0.0, "string")
        self._outlet: Any = pylsl.StreamOutlet(info)

    def send(self, update: "Update", stalled: bool) -> None:
        if update.trigger and not stalled:
            self._outlet.push_sample(self._sample, update.trigger.t)

    def close(self) -> None:
        self._outlet = None


class _LslSignals:
    """Each region's `moment_nam` as one channel. The stream appears with the amplifier, which decides its rate."""

    def __init__(self, name: str, settings: "Settings") -> None:
        self._name = name
        self._labels = [region.name for region in settings.regions]
        self._band = settings.band
        self._outlet: SignalOutlet | None = None
        self._cy = 0

    def begin(self, sfreq: float, cy: int) -> None:
        from alcmv_stream.io.lsl.outlet import SignalOutlet

        self._cy = cy
        if self._outlet is None or self._outlet.sfreq != sfreq:
            self._outlet = SignalOutlet(self._name, self._labels, sfreq, self._band)

    def resume_at(self, t: float) -> None:
        if self._outlet:
            self._outlet.resume_at(t)

    def send(self, update: "Update") -> None:
        import numpy as np

        if self._outlet:
            courses = [region.moment_nam for region in (update.regions or ())[: len(self._labels)]]
            samples = np.array(courses).T if courses else np.zeros((self._cy, len(self._labels)))
            self._outlet.push(np.where(np.isfinite(samples), samples, 0.0), update.t)

    def close(self) -> None:
        self._outlet = None


@functools.lru_cache(maxsize=4)
def _address_parts(names: tuple[str, ...]) -> list[str]:
    """These names as parts of OSC addresses, which are ASCII. Names that would be the same get a number."""
    parts: list[str] = []
    for name in names:
        unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
        part = ascii_name = re.sub(r"[^A-Za-z0-9_.+-]", "_", unaccented)
        suffix = 1
        while part in parts or (part != name and part in names):
            suffix += 1
            part = f"{ascii_name}_{suffix}"
        parts.append(part)
    return parts


class _Osc:
    """One UDP datagram per value, under /alcmv/. `send` with `stalled` only withdraws the reward."""

    def __init__(self, host: str, port: int) -> None:
        from pylsl import local_clock

        self._clock = local_clock
        self._build = import_optional("pythonosc.osc_message_builder", "osc").OscMessageBuilder
        try:
            # IPv4 first: most OSC programs listen only there, also when called "localhost".
            candidates = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
            family, *_, address = min(candidates, key=lambda entry: entry[0] != socket.AF_INET)
        except (OSError, UnicodeError) as error:
            raise InputError(f"The --osc host {host!r} was not found. Check its name.") from error
        self._address: Any = address
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)

    def send(self, update: "Update", stalled: bool) -> None:
        if (trigger := update.trigger) and not stalled:
            # An OSC receiver has no LSL clock, and a float32 could not hold its time: it gets the time left to wait.
            self._send_message("trigger", trigger.region, float(trigger.phase_deg), trigger.t - self._clock())
        if feedback := update.feedback:
            reward = int(feedback.reward and not stalled)
            self._send_message("feedback", float(feedback.value), float(feedback.threshold), reward)
        if stalled:
            return
        regions = update.regions or ()
        parts = _address_parts(tuple(region.name for region in regions))
        for part, region in zip(parts, regions, strict=True):
            self._send_message(f"regions/{part}", float(region.power))
        if decision := update.decision:
            self._send_message("sure", int(decision.sure))
            self._send_message("decision", decision.label, *decision.probabilities.values())
        # Under addresses of their own, since receivers may count the arguments of those above.
        for part, region in zip(parts, regions, strict=True):
            rhythm = region.envelope_nam, region.phase_deg, region.phase_sd_deg
            self._send_message(f"rhythm/{part}", *map(float, rhythm))
        if connectivity := update.connectivity:
            self._send_message("connectivity", *connectivity.coupling.tolist())

    def _send_message(self, address: str, *values: float | str) -> None:
        message = self._build(f"/alcmv/{address}")
        for value in values:
            message.add_arg(value)
        with suppress(OSError):  # nobody listens, or the network is busy: the next value follows soon
            self._socket.sendto(message.build().dgram, self._address)

    def close(self) -> None:
        self._socket.close()


class ValueOutputs:
    """The outputs that the flags ask for; possibly none. `sinks` are in the order of their urgency."""

    def __init__(self, sinks: Sequence[_Sink], signals: _LslSignals | None = None) -> None:
        self._sinks = sinks
        self._signals = signals
        self._last: Update | None = None

    def begin(self, sfreq: float, cy: int) -> None:
        """Call this whenever an amplifier is attached, with the engine's rate and its samples per update."""
        if self._signals:
            self._signals.begin(sfreq, cy)

    def resume_at(self, t: float) -> None:
        """Say that signal was lost, and that `t` is the time of the first sample after the gap."""
        if self._signals:
            self._signals.resume_at(t)

    def send(self, update: "Update") -> None:
        self._last = update
        for sink in self._sinks:
            sink.send(update, stalled=False)
        if self._signals:
            self._signals.send(update)

    def stall(self) -> None:
        """Withdraw the reward, since these receivers hold the last value that they were sent."""
        if self._last is not None:
            for sink in self._sinks:
                sink.send(self._last, stalled=True)
        self._last = None


def _decoder_classes(settings: "Settings") -> Sequence[str]:
    from alcmv_stream.decoding.model_files import load_model

    return load_model(settings.decoder).classes if settings.decoder else ()


def _check_outputs(values_name: str | None, signals_name: str | None, osc: object, settings: "Settings") -> None:
    for flag, name, example in (("--lsl-out", values_name, "feedback"), ("--lsl-signals", signals_name, "sources")):
        if name is not None and not name.strip():
            raise InputError(f"{flag} needs the name of the stream to make, such as {flag} {example}.")
    if (values_name or osc) and not (settings.regions or settings.decoder):
        raise InputError("--lsl-out and --osc have nothing to send. Add --region or --decoder.")
    if signals_name and not settings.regions:
        raise InputError("--lsl-signals has nothing to send. Add --region, such as --region atlas.")
    for flag, name in (("--lsl-out", values_name), ("--stream", settings.stream)):
        if signals_name and name and signals_name.lower() == name.lower():
            raise InputError(f"--lsl-signals and {flag} both name {name!r}. Give --lsl-signals a name of its own.")


@contextmanager
def open_outputs(args: argparse.Namespace, settings: "Settings") -> Iterator[ValueOutputs]:
    """Open --lsl-out, --lsl-signals, --osc and the stream of triggers. liblsl must have been configured."""
    _check_outputs(args.lsl_out, args.lsl_signals, args.osc, settings)
    lsl_name = args.lsl_signals or args.lsl_out
    with ExitStack() as stack:
        sinks: list[_Sink] = []
        # LSL cannot be encrypted, so with --keys it carries only what a flag asks for.
        if settings.trigger and (lsl_name or not getattr(args, "keys", None)):
            sinks.append(stack.enter_context(closing(_LslTriggers(f"{lsl_name or 'alcmv'}-triggers"))))
        if args.osc:
            sinks.append(stack.enter_context(closing(_Osc(*args.osc))))
        if args.lsl_out:
            sinks.append(stack.enter_context(closing(_LslOutput(args.lsl_out, settings, _decoder_classes(settings)))))
        signals = stack.enter_context(closing(_LslSignals(args.lsl_signals, settings))) if args.lsl_signals else None
        outputs = ValueOutputs(sinks, signals)
        stack.callback(outputs.stall)
        yield outputs
