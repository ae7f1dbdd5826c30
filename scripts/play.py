"""Starfall in the browser, from a service in another process. `alcmv-stream play` does it all in one.

python scripts/play.py --simulate     no hardware: the arrow keys choose what a simulated person imagines
python scripts/play.py --cues         only show cues, to record training data with `run --record`
python scripts/play.py                play from a running service

Every cue also goes out as an LSL marker: left, right or rest. Esc ends the game.
"""

import argparse
import os
import sys
import time
import uuid
from contextlib import ExitStack, suppress
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from alcmv_stream import Subscriber
from alcmv_stream._utils import processes
from alcmv_stream.cli.main import InterruptHandler
from alcmv_stream.errors import InputError, ServiceError
from alcmv_stream.io.lsl import library
from alcmv_stream.viewer import launch

CONFIG = Path(__file__).resolve().parents[1] / "configs" / "motor-imagery.toml"
REST_SETTLING = 1.5  # seconds into a rest, from which the person counts as resting
SCREENSHOT_FALLEN = 0.6  # share of its fall at which the star is pictured


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5556", metavar="ADDRESS")
    parser.add_argument("--keys", type=Path, metavar="FOLDER", help="this client's keys, if the service has any")
    parser.add_argument("--simulate", action="store_true", help="start a simulated person and a service")
    parser.add_argument("--autopilot", action="store_true", help="the simulated person follows the cues")
    parser.add_argument("--cues", action="store_true", help="show only the cues")
    parser.add_argument("--rounds", type=int, default=30, help="(default: 30, about three minutes)")
    parser.add_argument("--screenshot", type=Path, metavar="FILE", help="save a frame of the last round")
    launch.add_page_arguments(parser, origins=False)
    parser.add_argument("service", nargs="*", metavar="-- FLAG", help="with --simulate: more flags for `run`")
    parser.set_defaults(view_port=0)  # the usual port is left to the service's own --view
    return parser.parse_args()


def play(args: argparse.Namespace, stack: ExitStack) -> str:
    launch.check_viewer_installed()
    library.load_liblsl()

    from pylsl import local_clock

    from alcmv_stream.game.starfall import ASSETS, MAX_TIME_STEP, PLAYER, ROLE, RoundRunner, SimulatedPlayer
    from alcmv_stream.io.lsl.outlet import marker_outlet
    from alcmv_stream.io.stream import Marker
    from alcmv_stream.service.control import ControlServer
    from alcmv_stream.service.demo import simulated_amplifier
    from game import screenshot
    from game.steering import RemoteSteering

    if args.screenshot:
        screenshot.find_browser()  # fail now, not after the game
    markers = marker_outlet("starfall-cues")
    player = None
    service = None
    if args.simulate:
        name = f"starfall-{uuid.uuid4().hex[:4]}"
        player = SimulatedPlayer(args.autopilot, lifelike=False)
        stack.enter_context(simulated_amplifier(name, player.volts))
        flags = ["--stream", name, "--bind", args.connect, "--config", str(CONFIG), *args.service]
        service = stack.enter_context(processes.child_process([sys.executable, "-m", "alcmv_stream", "run", *flags]))

    def cue(label: str, seconds: float) -> None:
        markers.push_sample([label])
        if player:
            player.on_marker(Marker(local_clock(), label, seconds))

    remote = RemoteSteering(stack.enter_context(Subscriber(args.connect, keys=args.keys)))
    control = stack.enter_context(ControlServer({PLAYER: ROLE}))
    rounds = RoundRunner(control, cue, player)
    # SDL_VIDEODRIVER=dummy is how a script says that there is no screen.
    rounds.needs_page = not args.autopilot and os.environ.get("SDL_VIDEODRIVER") != "dummy"
    rounds.start(args.rounds, guided=args.cues)
    control.on(PLAYER, "leave", rounds.stop)
    keys = "optional" if args.autopilot else "needed"
    state = {"alone": True, "keys": keys if player else ""}
    control.show(PLAYER, "game", state | {"screen": "cues" if args.cues else "play"})
    url = stack.enter_context(control.pages(args, args.connect, args.keys, assets=ASSETS, public=False))
    launch.announce_page(args, control.url(PLAYER), "The game")
    game = rounds.game
    t_previous = local_clock()
    screenshot_frame = None
    while not rounds.over:
        if service and service.poll() is not None:
            raise ServiceError("The service has ended; its reason is above.")
        time.sleep(0.02)
        now = local_clock()
        control.on_tick(now)
        at_rest = not game.side and game.clock > REST_SETTLING
        rounds.advance(now, remote.read(min(now - t_previous, MAX_TIME_STEP), at_rest, steered=not args.cues))
        t_previous = now
        frame = rounds.frame()
        if game.side and frame["fallen"] < SCREENSHOT_FALLEN:
            screenshot_frame = frame | {"guided": False}
    if not args.cues:
        control.show(PLAYER, "game", state | {"screen": "score", "score": rounds.score})
    if args.screenshot and screenshot_frame:
        screenshot.save(url, screenshot_frame, args.screenshot)
    time.sleep(0.3)  # for the last cue and the score to arrive
    return f"Caught {sum(game.results)} of {len(game.results)} stars."


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt), InterruptHandler(), ExitStack() as opened:
            print(play(parse_arguments(), opened))
    except (InputError, ServiceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
