"""The commands that run a live stream: `run`, `demo` and `replay`."""

import argparse
import logging
import math
import statistics
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from alcmv_stream._utils.processes import background_thread
from alcmv_stream.cli import analysis, options
from alcmv_stream.cli.clients import format_source
from alcmv_stream.errors import InputError
from alcmv_stream.service import outputs
from alcmv_stream.viewer import launch

if TYPE_CHECKING:
    from alcmv_stream.epochs.events import EventSelection
    from alcmv_stream.game.calibration import CalibrationController
    from alcmv_stream.service.control import ControlServer
    from alcmv_stream.service.loop import Service
    from alcmv_stream.service.publisher import Publisher
    from alcmv_stream.service.steering import Steering
    from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

GAME = "game"  # the control role of a user's own game
_DEMO_LINE_INTERVAL = 0.5  # seconds between the lines of the demo's table


def add_control_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--control", action="store_true", help="let your own game on this computer send cues and calibrate"
    )


@contextmanager
def serve_view_and_control(
    args: argparse.Namespace, service: "Service", publisher: "Publisher", is_demo: bool = False
) -> Iterator["Steering | None"]:
    """Serve what --view and --control ask for, while the block runs. Gives the live view's steering, if any."""
    if not (args.view or args.control):
        yield None
        return

    from alcmv_stream.service.control import ClientRole, ControlServer
    from alcmv_stream.service.steering import OPERATOR, OPERATOR_ROLE, Steering
    from alcmv_stream.service.wire import TOPICS

    roles = {OPERATOR: OPERATOR_ROLE} if args.view else {}
    if args.control:
        roles[GAME] = ClientRole(topics=TOPICS)
    with ExitStack() as stack:
        control = stack.enter_context(ControlServer(roles))
        service.extensions.append(control)
        calibration = steering = url = None
        if args.control:
            from alcmv_stream.game.calibration import CalibrationController

            calibration = CalibrationController(service)
            stack.callback(calibration.cancel)
            calibration.listen(control, GAME)
            service.extensions.append(calibration)
        if args.view:
            folder = (args.record.parent if args.record else Path()).absolute()
            unsaved = frozenset({"stream"} if is_demo else ())
            steering = Steering(service, control, folder, lambda: _restart_obstacle(args, calibration), unsaved)
            stack.callback(steering.close)
            service.extensions.append(steering)
            is_for_game = bool(args.control or args.allow_origin)
            url = stack.enter_context(control.pages(args, publisher.address, args.keys, urgent=is_for_game))
        if args.control:
            stack.enter_context(offer_game_secret(args, control, publisher.address, url))
        if args.view:
            launch.announce_page(args, control.url(OPERATOR))
        yield steering


def _restart_obstacle(args: argparse.Namespace, calibration: "CalibrationController | None") -> str | None:
    """Why the live view may not have the engine replaced now, as a new band needs."""
    if args.events:
        return "This would discard the live contrast's trials. Start the service again with the new settings."
    if args.lsl_signals:
        return "This would break the --lsl-signals stream, whose header states the band. Start the service again."
    if calibration and calibration.state in ("collecting", "fitting"):
        return "A game is calibrating its decoder. Try again when that has ended."
    return None


@contextmanager
def offer_game_secret(
    args: argparse.Namespace, control: "ControlServer", address: str, url: str | None
) -> Iterator[None]:
    """Give a game's secret to this user's programs, and print it for a game in a browser."""
    from alcmv_stream.service.subscriber import offer_control_secret

    with ExitStack() as stack:
        for endpoint in filter(None, (address, url)):
            stack.enter_context(offer_control_secret(endpoint, control.address, control.secrets[GAME]))
        if args.allow_origin:
            log.info("For commands, end the address of your browser game with #secret=%s", control.secrets[GAME])
        yield


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--bind", default=options.DEFAULT_ADDRESS, metavar="ADDRESS", help="where to publish (default: %(default)s)"
    )
    options.add_keys(parser, "encrypt, and admit only the clients in this folder from `keys`")
    parser.add_argument("--record", type=Path, metavar="FILE", help="keep the raw EEG and markers in a new .xdf file")
    parser.add_argument("--save-baseline", type=Path, metavar="FILE", help="keep the --baseline in a new file")
    options.add_duration(parser)
    group = parser.add_argument_group("live contrast", "Where power in --band differs, published after each trial.")
    analysis.add_contrast_flags(group, "the events of interest, such as T1,T2")
    group.add_argument("--save-region", type=Path, metavar="FILE", help="keep the peaks as regions in a new .toml file")
    options.add_network(parser)
    options.add_settings(parser)
    add_control_argument(parser)
    launch.add_view_arguments(parser)
    outputs.add_output_arguments(parser)


def run_run(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    launch.check_view_arguments(args)
    if args.save_baseline:
        from alcmv_stream._utils.storage import refuse_overwrite

        if settings.baseline is None:
            raise InputError("--save-baseline has nothing to save. Add the seconds of rest, as in --baseline 30.")
        refuse_overwrite(args.save_baseline, None)
    selection = _contrast_from(args, settings)
    lsl_scope = options.load_lsl(args)

    from alcmv_stream.io.recorder import XdfRecorder
    from alcmv_stream.service.loop import Service
    from alcmv_stream.service.publisher import Publisher

    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher(args.bind, args.keys))
        service = Service(settings, publisher, stack.enter_context(outputs.open_outputs(args, settings)), lsl_scope)
        service.baseline_file = args.save_baseline
        if args.record:
            service.recorder = stack.enter_context(closing(XdfRecorder(args.record, settings)))
        if selection:
            from alcmv_stream.epochs.live import live_contrast

            service.extensions.append(stack.enter_context(live_contrast(selection, publisher, args.save_region)))
        steering = stack.enter_context(serve_view_and_control(args, service, publisher))
        log.info("Publishing on %s. Ctrl-C stops.", publisher.bound)
        service.run(args.duration)
    return _exit_status(service, steering)


def _exit_status(service: "Service", steering: "Steering | None") -> int:
    """1 if a recording is incomplete."""
    return int(bool((service.recorder and service.recorder.warning) or (steering and steering.recording_failed)))


def _contrast_from(args: argparse.Namespace, settings: "Settings") -> "EventSelection | None":
    """The events of the live contrast, checked now so that nothing fails with a person in the cap."""
    if not args.events:
        if args.against or args.span or args.save_region:
            raise InputError("--against, --span and --save-region belong to the live contrast. Add --events.")
        return None
    from alcmv_stream._utils.storage import refuse_overwrite
    from alcmv_stream.epochs.events import check_span_resolves_band

    selection = analysis.selection_from(args)
    if selection.span:
        check_span_resolves_band(settings.band, selection.span[1] - selection.span[0])
    if args.save_region:
        if args.save_region.suffix.lower() != ".toml":
            raise InputError(f"Regions are saved as settings, so end {args.save_region} in .toml.")
        refuse_overwrite(args.save_region, None)
    return selection


class _DemoEstimate(NamedTuple):
    error_mm: float
    radius_holds: bool | None  # None unless the source is significant: the live view draws no radius for others


def add_demo_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--bind", metavar="ADDRESS", help=f"(default: {options.DEFAULT_ADDRESS}, or a free port)")
    options.add_duration(parser)
    options.add_settings(parser, options.ANALYSIS)
    parser.set_defaults(control=False, keys=None, record=None, events=None)  # what the live view asks of `run`
    launch.add_view_arguments(parser)
    outputs.add_output_arguments(parser)


def run_demo(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    launch.check_view_arguments(args)
    lsl_scope = options.load_lsl(args)
    with ExitStack() as stack:
        publisher = stack.enter_context(options.open_publisher(args.bind))
        sinks = stack.enter_context(outputs.open_outputs(args, settings))
        log.info("Starting a simulated 24-channel amplifier. Publishing on %s. Ctrl-C stops.", publisher.bound)

        from alcmv_stream.service.demo import demo_service

        service = stack.enter_context(demo_service(settings, publisher, sinks, lsl_scope))
        steering = stack.enter_context(serve_view_and_control(args, service, publisher, is_demo=True))
        stack.enter_context(
            background_thread("table", lambda done: _print_demo_table(publisher.address, settings.window, done))
        )
        service.run(args.duration, from_attachment=True)
    return _exit_status(service, steering)


def _print_demo_table(address: str, window: float, done: threading.Event) -> None:
    """Print the true and the found source side by side, from the published messages alone."""
    import _thread

    from alcmv_stream.service.subscriber import Subscriber

    settled: list[_DemoEstimate] = []
    header = f"{'true source':52}{'found':52}radius   error\n"
    with Subscriber(address, ("sources", "truth")) as subscriber:
        try:
            while not done.wait(0.1 if header else _DEMO_LINE_INTERVAL):
                update, truth = (subscriber.latest(topic, max_age=1) for topic in ("sources", "truth"))
                if not (update and truth and update.sources):
                    continue
                true = truth.sources[0]
                found = update.sources[0]
                error = math.dist(true.mni_mm, found.mni_mm)
                note = ""
                if not update.warm:
                    note = "  warming up"
                elif update.t - truth.since < window:
                    note = "  just moved"
                else:
                    circled = [each for each in update.sources if each is found or each.id == found.partner]
                    holds = any(math.dist(true.mni_mm, each.mni_mm) <= each.radius_mm for each in circled)
                    settled.append(_DemoEstimate(error, holds if found.significant and found.radius_mm else None))
                places = f"{format_source(true)}   {format_source(found)}"
                print(f"{header}{places}{found.radius_mm:6.0f} mm{error:5.0f} mm{note}", flush=True)
                header = ""
            if settled:
                print(_demo_summary(settled))
        except OSError:  # the reader has closed stdout
            _thread.interrupt_main()


def _demo_summary(settled: list[_DemoEstimate]) -> str:
    errors = [reading.error_mm for reading in settled]
    claims = [reading.radius_holds for reading in settled if reading.radius_holds is not None]
    radius = (
        f"The radius is meant to hold the true source at least 9 times in 10. It did in {sum(claims)} of the "
        f"{len(claims)} lines with a significant source.\n"
    )
    return (
        f"Median error {statistics.median(errors):.0f} mm, and {max(errors):.0f} mm at worst, over the {len(errors)} "
        f"lines without a note.\n{radius if claims else ''}"
        "This was a simulation: one strong source among blinks and muscle, in a head that the model is wrong about."
    )


def add_replay_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the recording")
    parser.add_argument("--name", help="of the stream (default: the file's); its events go to NAME-markers")
    parser.add_argument(
        "--speed", type=options.positive_number, default=1.0, metavar="FACTOR", help="2 is twice as fast"
    )
    parser.add_argument("--loop", action="store_true", help="start again at the end")
    options.add_duration(parser)
    options.add_network(parser)
    options.add_settings(parser, options.HEADER)


def run_replay(args: argparse.Namespace) -> int:
    if args.name is not None and not args.name.strip():
        raise InputError("A stream needs a name. Give --name one, or leave it out.")
    settings = options.settings_from(args)

    from alcmv_stream.io.readers.formats import open_recording

    recording = open_recording(args.file, settings.model_copy(update={"reject": False}))  # bad spans too
    options.load_lsl(args)

    from alcmv_stream.io.lsl.outlet import replay_recording

    replay_recording(recording, settings, args.name or args.file.stem, args.speed, args.loop, args.duration)
    return 0
