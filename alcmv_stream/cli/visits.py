"""The commands that guide a person in the browser: `feedback` and `play`."""

import argparse
import logging
import uuid
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from alcmv_stream.cli import options
from alcmv_stream.cli import service as controls
from alcmv_stream.errors import InputError, printable
from alcmv_stream.service import outputs as values
from alcmv_stream.viewer import launch

if TYPE_CHECKING:
    from alcmv_stream.game.calibration import DecoderChoice, ModelStore
    from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_DEFAULT_PROTOCOL = "alpha-feedback"
_DEMO_TIMETABLE = {"baseline": 30.0, "blocks": 3, "block": 40.0, "rest": 10.0, "closing": 20.0}
_TIMETABLE_FLAGS = {
    "baseline": ("SECONDS", "the length of the baseline; or a file of rest to measure against"),
    "blocks": ("N", "the number of blocks of training"),
    "block": ("SECONDS", "the length of each"),
    "rest": ("SECONDS", "the rest between them"),
}
_MIN_TRIALS = 3


def add_feedback_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "protocol",
        nargs="?",
        type=Path,
        metavar="PROTOCOL",
        help=f"{_DEFAULT_PROTOCOL} (default), individual-alpha-feedback, smr-feedback, theta-feedback, "
        "coupling-feedback, lba-feedback, or your own TOML file",
    )
    parser.add_argument("--person", metavar="ID", help="the trainee's code, under which the visit is kept")
    parser.add_argument("--folder", type=Path, metavar="FOLDER", help="where people are kept (default: ~/alcmv-people)")
    parser.add_argument("--demo", action="store_true", help="a short visit with a simulated trainee")
    parser.add_argument("--report", action="store_true", help="hold no visit, but write this person's reports again")
    parser.add_argument("--bind", metavar="ADDRESS", help=f"(default: {options.DEFAULT_ADDRESS}, or a free port)")
    options.add_duration(parser)
    group = parser.add_argument_group("timetable", "These win over the protocol's [visit] table.")
    for name, (metavar, text) in _TIMETABLE_FLAGS.items():
        group.add_argument(f"--{name}", metavar=metavar, help=text)
    options.add_network(parser)
    analysis = {name: flag for name, flag in options.ANALYSIS.items() if name not in ("baseline", "decoder")}
    options.add_settings(parser, options.INPUT | analysis)
    launch.add_page_arguments(parser.add_argument_group("pages"), origins=False)
    values.add_output_arguments(parser)


def run_feedback(args: argparse.Namespace) -> int:
    from alcmv_stream._utils.storage import person_folder

    person = "demo" if args.person is None and args.demo else args.person
    if person is None:
        raise InputError("Say whose visit this is, as in --person P017. To try it without an amplifier, add --demo.")
    if args.report:
        from alcmv_stream.neurofeedback.history import write_reports

        for path in write_reports(person.strip(), person_folder(person, args.folder, make=False)):
            print(printable(str(path)))
        return 0
    settings = visit_settings(args)
    launch.check_viewer_installed()
    folder = person_folder(person, args.folder)
    lsl_scope = options.load_lsl(args)
    with ExitStack() as stack:
        publisher = stack.enter_context(options.open_publisher(args.bind))
        outputs = stack.enter_context(values.open_outputs(args, settings))

        from alcmv_stream.neurofeedback.launch import VisitPlan, run_visit

        plan = VisitPlan(person.strip(), folder, args.config.stem, settings, args.demo)
        return 0 if run_visit(plan, args, publisher, outputs, lsl_scope) else 1


def visit_settings(args: argparse.Namespace) -> "Settings":
    """The visit's settings, with a timetable. Paths are absolute, so that the stored settings work from any folder."""
    from alcmv_stream.engine.config import load_settings, with_absolute_paths

    if args.protocol and args.config:
        raise InputError("PROTOCOL and --config both name the settings. Give only one of them.")
    args.config = args.protocol or args.config or Path(_DEFAULT_PROTOCOL)
    given = {name: getattr(args, name) for name in ("blocks", "block", "rest") if getattr(args, name) is not None}
    flags = options.given_flags(args)
    settings = load_settings(args.config, flags | {"visit": (_DEMO_TIMETABLE if args.demo else {}) | given})
    if settings.feedback is None or settings.visit is None:
        raise InputError(
            f"{args.config} has no [feedback] table, so it is no protocol. Add one, or choose a ready protocol, "
            f"such as {_DEFAULT_PROTOCOL}."
        )
    if isinstance(settings.baseline, float):  # a visit takes its baseline after the cap check, not at once
        timetable = settings.visit.model_copy(update={"baseline": settings.baseline})
        settings = settings.model_copy(update={"baseline": None, "visit": timetable})
    return with_absolute_paths(settings)


def add_play_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--demo", action="store_true", help="a simulated player, who needs no amplifier")
    parser.add_argument("--person", metavar="ID", help="whose decoder is used and kept (default: player, or demo)")
    parser.add_argument("--folder", type=Path, help="holds a folder for each person (default: ~/alcmv-people)")
    parser.add_argument("--rounds", type=int, default=20, metavar="N", help="stars in a game (default: %(default)s)")
    parser.add_argument(
        "--trials", type=int, default=20, metavar="N", help="cues for each hand in a calibration (default: %(default)s)"
    )
    recording = parser.add_mutually_exclusive_group()
    recording.add_argument(
        "--record", type=Path, metavar="FILE", help="a new .xdf file for EEG and cues (default: in the person's folder)"
    )
    recording.add_argument("--no-record", action="store_true", help="keep no EEG, which is the default of --demo")
    parser.add_argument("--bind", metavar="ADDRESS", help=f"(default: {options.DEFAULT_ADDRESS}, or a free port)")
    controls.add_control_argument(parser)
    options.add_duration(parser)
    options.add_network(parser)
    options.add_settings(parser)
    launch.add_page_arguments(parser.add_argument_group("the page"))
    values.add_output_arguments(parser)


def run_play(args: argparse.Namespace) -> int:
    settings = options.settings_from(args)
    if args.rounds < 1 or args.trials < _MIN_TRIALS:
        raise InputError(f"--rounds must be at least 1, and --trials at least {_MIN_TRIALS}.")
    given = [name for name in options.INPUT if getattr(args, name)]
    if args.demo and given:
        raise InputError(f"--demo has a simulated amplifier of its own. Leave out --{given[0]}, or --demo.")
    launch.check_viewer_installed()
    lsl_scope = options.load_lsl(args)

    from alcmv_stream.game import calibration, starfall
    from alcmv_stream.game.calibration import CalibrationController
    from alcmv_stream.game.starfall import GameOptions, SimulatedPlayer, Starfall
    from alcmv_stream.io.recorder import XdfRecorder
    from alcmv_stream.service.control import ClientRole, ControlServer
    from alcmv_stream.service.demo import simulated_amplifier
    from alcmv_stream.service.loop import Service
    from alcmv_stream.service.wire import TOPICS

    person = args.person
    if person is None:
        person = "demo" if args.demo else calibration.DEFAULT_PERSON
    store = calibration.ModelStore(person, args.folder)
    choices = _decoder_choices(settings.decoder, store)
    name = f"alcmv-player-{uuid.uuid4().hex[:4]}"
    if args.demo:
        settings = settings.model_copy(update=dict.fromkeys(options.INPUT) | {"stream": name})
    record = args.record or (None if args.demo or args.no_record else store.new_file("eeg", ".xdf"))
    with ExitStack() as stack:
        publisher = stack.enter_context(options.open_publisher(args.bind))
        decoding = settings.model_copy(update={"decoder": choices[0].path or Path("hands")})
        outputs = stack.enter_context(values.open_outputs(args, decoding))
        # The calibration controller adds the decoder, so that one that does not fit the cap cannot end the service.
        service = Service(settings.model_copy(update={"decoder": None}), publisher, outputs, lsl_scope)
        if record:
            service.recorder = stack.enter_context(closing(XdfRecorder(record, settings)))
            log.info("Recording the EEG and the cues as %s.", record)
        roles = {starfall.PLAYER: starfall.ROLE} | ({controls.GAME: ClientRole(topics=TOPICS)} if args.control else {})
        control = stack.enter_context(ControlServer(roles))
        calibrator = CalibrationController(service, store, choices)
        stack.callback(calibrator.cancel)
        player = SimulatedPlayer() if args.demo else None
        game = Starfall(
            service, control, calibrator, GameOptions(person, args.rounds, args.trials, str(record or "")), player
        )
        service.extensions += [control, calibrator, game]
        url = stack.enter_context(control.pages(args, publisher.address, assets=starfall.ASSETS))
        if args.control:
            calibrator.listen(control, controls.GAME)
            stack.enter_context(controls.offer_game_secret(args, control, publisher.address, url))
        if player:
            service.extensions.append(player)
            stack.enter_context(simulated_amplifier(name, player.volts))
        log.info("Publishing on %s. Ctrl-C stops.", publisher.bound)
        launch.announce_page(args, control.url(starfall.PLAYER), "The game")
        service.run(args.duration, from_attachment=args.demo)
    return 1 if service.recorder and service.recorder.warning else 0


def _decoder_choices(named: Path | None, store: "ModelStore") -> "list[DecoderChoice]":
    """The decoders to try, in order: the one that was named, or else the person's own and then the built-in one."""
    from alcmv_stream.decoding.model_files import load_model
    from alcmv_stream.game.calibration import DecoderChoice
    from alcmv_stream.game.rules import HANDS

    if named is None:
        return [*store.decoders(), DecoderChoice(load_model(Path("hands")), None, own=False)]
    model = load_model(named)
    is_file = named.is_file()
    if not set(HANDS) <= set(model.classes):
        raise InputError(
            f"The game needs the classes left and right, but {named} has {', '.join(model.classes)}. "
            "Leave out --decoder, or train with cues of those names."
        )
    return [DecoderChoice(model, named if is_file else None, own=is_file)]
