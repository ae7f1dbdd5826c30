"""Single dipoles and mirrored pairs in the ten real heads, added to real EEG, and what the engine claims of them."""

import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from alcmv_stream import Engine, Settings
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse import updates
from alcmv_stream.results import Array
from validation import heads
from validation.mne_methods import band_passed
from validation.people import PhysionetRun
from validation.trials import in_nuclei, template_head

LEAD_IN_S = 5.0
SCENE_S = 4.0
SETTLING_S = 2.3
STEP_S = 0.1  # between updates
MIN_CORRELATION = 0.55  # of a source's time course with the added one
MIRROR = np.array([-1.0, 1.0, 1.0])


class SceneKind(NamedTuple):
    """A dipole anywhere in the cortex within `lateral_mm` of the midline, and perhaps a second one at its mirror."""

    lateral_mm: tuple[float, float] = (0.0, 100.0)
    second: tuple[float, float] = (0.0, 0.0)  # the range of the second's moment over the first's
    lag_s: float = 0.0
    shift_mm: float = 0.0  # of the second from the exact mirror image, as an SD along each axis
    turn: float = 0.0  # the same of its unit orientation
    independent: bool = False  # it has a time course of its own
    snr: float = 1.0  # of both together


PAIR = SceneKind((20.0, 100.0), (0.7, 1.4))


class Scenes(NamedTuple):
    run: PhysionetRun
    truth_mm: Array  # (n_scenes, 2, 3); a single dipole's place is given twice
    course: Array  # (n_samples,): of the first dipole of each scene, through the engine's band-pass

    def pick(self, channels: tuple[str, ...]) -> "Scenes":
        samples = self.run.samples[:, [self.run.channels.index(name) for name in channels]]
        return self._replace(run=self.run._replace(samples=samples, channels=channels))


class Claims(NamedTuple):
    """Of the strongest source, in each settled update."""

    scene: Array  # its index
    voxel: Array
    error_mm: Array  # to the nearer true dipole
    radius_mm: Array
    significant: Array
    paired: Array
    is_added: Array  # its time course is the added one's, and not that of a rhythm of the person's own
    strength: Array  # (score - 1) / (threshold - 1)
    false_others: Array  # another source is significant, within 45 mm of the midpoint but outside its radius


@functools.cache
def cortex_mm() -> Array:
    grid = load_atlas().grid(2.3)
    return grid[~in_nuclei(load_atlas().regions(grid))]


def add_scenes(data: Path, number: int, run: PhysionetRun, kinds: Sequence[SceneKind], seed: int) -> Scenes:
    """The run with one scene of each kind after another, in head `number`."""
    rng = np.random.default_rng([number, seed])
    places = []
    for kind in kinds:
        lateral = np.abs(cortex_mm()[:, 0])
        first = rng.choice(cortex_mm()[(lateral >= kind.lateral_mm[0]) & (lateral <= kind.lateral_mm[1])])
        places += [first, first * MIRROR + kind.shift_mm * rng.standard_normal(3) if any(kind.second) else first]
    return add_to_run(heads.real_head(data, number, run.channels, np.array(places)), run, kinds, rng)


def add_to_run(head: LeadField, run: PhysionetRun, kinds: Sequence[SceneKind], rng: np.random.Generator) -> Scenes:
    """The same with a head that has two voxels for each scene."""
    sfreq = run.sfreq
    n = round(SCENE_S * sfreq)
    samples = run.samples[: round(LEAD_IN_S * sfreq) + n * len(kinds)].copy()
    course = np.zeros(len(samples))
    level = band_passed(run.samples, sfreq).std()
    alpha = signal.butter(4, (8, 13), "bandpass", fs=sfreq, output="sos")
    for i, kind in enumerate(kinds):
        courses = signal.sosfilt(alpha, rng.standard_normal((2, 2 * n)))
        second_course = np.roll(courses[int(kind.independent)], round(kind.lag_s * sfreq))
        orientation = rng.standard_normal(3)
        orientation /= np.linalg.norm(orientation)
        mirrored = orientation * MIRROR + kind.turn * rng.standard_normal(3)
        mirrored *= rng.uniform(*kind.second) / np.linalg.norm(mirrored)
        scene = np.outer(courses[0, n:], head.gain[:, 2 * i] @ orientation)
        scene += np.outer(second_course[n:], head.gain[:, 2 * i + 1] @ mirrored)
        start = round(LEAD_IN_S * sfreq) + i * n
        samples[start : start + n] += kind.snr * level / scene.std() * scene * signal.windows.tukey(n, 0.03)[:, None]
        course[start : start + n] = courses[0, n:]
    passed = band_passed(np.c_[course, -course], sfreq)[:, 0]
    return Scenes(run._replace(samples=samples), head.positions_mm.reshape(-1, 2, 3), passed)


def max_scenes(run: PhysionetRun) -> int:
    return int((len(run.samples) / run.sfreq - LEAD_IN_S) // SCENE_S)


def claims(scenes: Scenes, head: Any = None, **settings: Any) -> Claims:
    """On the template, unless a head is given."""
    run, truth_mm, course = scenes
    settings.setdefault("cy", round(STEP_S * run.sfreq))
    batch = Engine(head or template_head(run.channels), run.sfreq, Settings(**settings)).process_batch(run.samples)
    scene, since = np.divmod(np.array(batch.times) - LEAD_IN_S, SCENE_S)
    settled = (scene >= 0) & (since > SETTLING_S) & batch.has_sources
    rows = batch.source_rows[settled]
    scene = scene[settled].astype(int)
    significant = rows[:, :, updates.SIGNIFICANT] > 0
    places = np.where(
        significant[..., None] | (np.arange(rows.shape[1]) == 0)[:, None],
        rows[..., updates.POSITION : updates.ORIENTATION],
        0,
    )
    errors = np.linalg.norm(places[:, :, None] - truth_mm[scene, None], axis=3).min(axis=2)
    between = np.linalg.norm(places - truth_mm[scene].mean(axis=1)[:, None], axis=2) < 45
    first = rows[:, 0]
    moments = first[:, updates.MOMENT :]
    ends = np.round(np.array(batch.times)[settled] * run.sfreq).astype(int) + 1
    true = course[ends[:, None] + np.arange(-moments.shape[1], 0)]
    _, stretch = np.unique(first[:, updates.ID] * len(truth_mm) + scene, return_inverse=True)
    cross, own, true_power = (np.bincount(stretch, x.sum(axis=1)) for x in (moments * true, moments**2, true**2))
    return Claims(
        scene=scene,
        is_added=(cross**2 > MIN_CORRELATION**2 * own * true_power)[stretch],
        voxel=first[:, updates.VOXEL].astype(int),
        error_mm=errors[:, 0],
        radius_mm=first[:, updates.RADIUS],
        significant=significant[:, 0],
        paired=first[:, updates.PARTNER] >= 0,
        strength=(first[:, updates.SCORE] - 1) / (first[:, updates.THRESHOLD] - 1),
        false_others=(significant & between & (errors > rows[:, :, updates.RADIUS]))[:, 1:].any(axis=1),
    )


def join(parts: Sequence[Claims]) -> Claims:
    return Claims(*map(np.concatenate, zip(*parts, strict=True)))


def where(all_claims: Claims, chosen: Array) -> Claims:
    return Claims(*(column[chosen] for column in all_claims))
