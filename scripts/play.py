"""Starfall: steer a boat under falling stars by imagining your left or right hand.

python scripts/play.py --simulate     no hardware: the arrow keys choose what a simulated person imagines
python scripts/play.py --cues         only show cues, to record training data with `run --record`
python scripts/play.py                play from a running service

Every cue also goes out as an LSL marker: left, right or rest. Esc ends the game.
"""

import argparse
import os
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from alcmv_stream import Subscriber
from alcmv_stream.acquire.lsl import library
from alcmv_stream.errors import InputError, ServiceError, optional


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--connect", default="tcp://127.0.0.1:5556", metavar="ADDRESS")
    parser.add_argument("--keys", type=Path, metavar="FOLDER", help="this client's keys, if the service has any")
    parser.add_argument("--simulate", action="store_true", help="start a simulated person and a service")
    parser.add_argument("--autopilot", action="store_true", help="the simulated person follows the cues")
    parser.add_argument("--cues", action="store_true", help="the boat steers itself")
    parser.add_argument("--rounds", type=int, default=30, help="(default: 30, about three minutes)")
    parser.add_argument("--screenshot", type=Path, metavar="FILE", help="save a frame of the last round")
    parser.add_argument("service", nargs="*", metavar="-- FLAG", help="with --simulate: more flags for `run`")
    return parser.parse_args()


def play(args: argparse.Namespace, stack: ExitStack) -> str:
    pygame = optional("pygame", "game")
    library.load()

    from alcmv_stream.acquire.lsl.outlet import marker_outlet
    from game.control import Control
    from game.picture import Picture
    from game.world import FALL, World

    markers, player, service = marker_outlet("starfall-cues"), None, None
    if args.simulate:
        from game.player import simulated

        player, service = stack.enter_context(simulated(args.connect, args.service))
    control = Control(stack.enter_context(Subscriber(args.connect, keys=args.keys)))
    keys_steer = args.simulate and not args.autopilot
    picture = Picture(
        "Hold the left or right arrow key" if keys_steer else "Imagine squeezing that hand, and keep still"
    )
    world, clock, cue = World(), pygame.time.Clock(), "rest"
    while len(world.results) < args.rounds:
        seconds = min(clock.tick(30) / 1000, 0.5)
        if any(e.type == pygame.QUIT or getattr(e, "key", 0) == pygame.K_ESCAPE for e in pygame.event.get()):
            break
        if service and service.poll() is not None:
            raise ServiceError("The service has ended; its reason is above.")
        if player:
            held = pygame.key.get_pressed()
            player.hand = held[pygame.K_RIGHT] - held[pygame.K_LEFT] if keys_steer else world.side
        steering = control.read(seconds, at_rest=not world.side and world.clock > 1.5, needed=not args.cues)
        if steering.trouble:
            world.interrupt()
        else:
            world.advance(seconds, 0.4 * world.side if args.cues else steering.value)
        if world.cue != cue:
            markers.push_sample([cue := world.cue])
        picture.draw(world, steering, time.monotonic())
        if args.screenshot and len(world.results) == args.rounds - 1 and world.side and world.clock > 0.6 * FALL:
            pygame.image.save(picture.screen, args.screenshot)
            args.screenshot = None
    return f"Caught {sum(world.results)} of {len(world.results)} stars."


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt), ExitStack() as opened:
            print(play(arguments(), opened))
    except (InputError, ServiceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
