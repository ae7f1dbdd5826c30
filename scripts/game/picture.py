"""Drawing a frame."""

import math
import random

import pygame

from game.control import Steering
from game.world import FALL, LANE, World

WIDTH, HEIGHT, SHORE = 960, 600, 470
INK, FAINT, GOLD = (236, 240, 250), (140, 152, 186), (255, 208, 96)


def _x(position: float) -> float:
    return WIDTH / 2 * (1 + position)


def _star(x: float, y: float, size: float, turn: float = 0.0) -> list[tuple[float, float]]:
    corners = ((size * (1, 0.45)[i % 2], turn + i * math.pi / 5) for i in range(10))
    return [(x + radius * math.sin(angle), y - radius * math.cos(angle)) for radius, angle in corners]


def _night() -> pygame.Surface:
    picture, rng = pygame.Surface((WIDTH, HEIGHT)), random.Random(3)
    for y in range(HEIGHT):
        sky = pygame.Color(10, 14, 40).lerp((74, 58, 122), min(y / SHORE, 1) ** 2)
        lake = pygame.Color(36, 44, 96).lerp((8, 12, 34), max(y - SHORE, 0) / (HEIGHT - SHORE))
        pygame.draw.line(picture, sky if y < SHORE else lake, (0, y), (WIDTH, y))
    for _ in range(130):
        shade = rng.randrange(90, 220)
        pygame.draw.aacircle(picture, (shade, shade, 235), (rng.randrange(WIDTH), rng.randrange(SHORE - 90)), 1)
    for height, colour, phase in ((75, (40, 38, 88), 1.0), (40, (22, 24, 60), 4.0)):
        ridge = [
            (x, SHORE - height * (0.7 + 0.3 * math.sin(x / 120 + phase) + 0.15 * math.sin(x / 47)))
            for x in range(WIDTH + 1)
        ]
        pygame.draw.polygon(picture, colour, [(0, SHORE), *ridge, (WIDTH, SHORE)])
    return picture


class Picture:
    def __init__(self, hint: str) -> None:
        pygame.display.init()
        pygame.font.init()
        pygame.display.set_caption("Starfall")
        self.screen = pygame.display.set_mode((WIDTH, HEIGHT))
        self._night, self._hint = _night(), hint
        self._fonts = {size: pygame.font.Font(None, size) for size in (24, 34, 54)}

    def draw(self, world: World, steering: Steering, now: float) -> None:
        screen = self.screen
        screen.blit(self._night, (0, 0))
        x = y = 0.0
        for i in range(22):
            x, y = (i * 197 + 14 * math.sin(now + i)) % WIDTH, SHORE + 10 + i * 53 % 115
            pygame.draw.line(screen, (58, 68, 128), (x, y), (x + 46, y))
        if world.side:
            x, y = _x(world.side * LANE), 70 + (SHORE - 110) * world.clock / FALL
            self._glow(x, y, 70)
            pygame.draw.polygon(screen, GOLD, _star(x, y, 24, now))
        elif world.results and world.results[-1] and world.clock < 0.9:
            for i in range(14):
                angle, radius = i * math.tau / 14, 130 * math.sqrt(world.clock)
                x, y = _x(world.last_side * LANE) + radius * math.sin(angle), SHORE - 40 - radius * math.cos(angle)
                pygame.draw.polygon(screen, GOLD, _star(x, y, 10 * (0.9 - world.clock), angle))
        self._boat(_x(world.boat), SHORE + 22 + 3 * math.sin(2 * now))
        middle, reach = WIDTH // 2, round(130 * steering.value)
        pygame.draw.rect(screen, (40, 48, 96), (middle - 130, HEIGHT - 52, 260, 8), border_radius=4)
        pygame.draw.rect(screen, GOLD, (middle + min(reach, 0), HEIGHT - 52, abs(reach), 8), border_radius=4)
        self._text(self._hint, 24, FAINT, (middle, HEIGHT - 24))
        pygame.draw.polygon(screen, GOLD, _star(34, 33, 13))
        self._text(f"{sum(world.results)} of {len(world.results)}", 34, INK, (100, 34))
        if steering.trouble:
            screen.fill((90, 90, 110), special_flags=pygame.BLEND_MULT)
            self._text(steering.trouble, 34, INK, (middle, 230))
        else:
            self._text(f"{world.cue.capitalize()} hand" if world.side else "Rest", 54, INK, (middle, 230))
        pygame.display.flip()

    def _boat(self, x: float, y: float) -> None:
        screen = self.screen
        self._glow(x, y - 96, 36)
        pygame.draw.polygon(screen, (232, 226, 240), [(x + 4, y - 86), (x + 4, y - 18), (x + 52, y - 18)])
        pygame.draw.polygon(screen, (178, 172, 212), [(x - 4, y - 70), (x - 4, y - 18), (x - 40, y - 18)])
        pygame.draw.line(screen, (120, 78, 60), (x, y - 92), (x, y - 10), 3)
        pygame.draw.polygon(
            screen, (206, 104, 80), [(x - 68, y - 12), (x + 68, y - 12), (x + 44, y + 12), (x - 44, y + 12)]
        )
        pygame.draw.aacircle(screen, GOLD, (x, y - 96), 5)

    def _glow(self, x: float, y: float, radius: int) -> None:
        glow = pygame.Surface((2 * radius, 2 * radius), pygame.SRCALPHA)
        for r in range(radius, 0, -2):
            pygame.draw.circle(glow, (*GOLD, round(130 * (1 - r / radius) ** 2)), (radius, radius), r)
        self.screen.blit(glow, (x - radius, y - radius))

    def _text(self, text: str, size: int, colour: tuple[int, int, int], centre: tuple[int, int]) -> None:
        image = self._fonts[size].render(text, True, colour)
        self.screen.blit(image, image.get_rect(center=centre))
