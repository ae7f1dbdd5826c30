"""The results of the pipeline: one `Update` for every `cy` samples, and its parts."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
WHOLE_BRAIN_MM = 120.0  # a radius that covers the whole brain, and so claims no place


@dataclass(slots=True, eq=False)
class Source:
    """One active place."""

    voxel: int
    """Its index in the head model's grid."""
    mni_mm: Array
    """Its position, shape (3,)."""
    region: str
    """Its name in the Desikan-Killiany atlas."""
    score: float
    """The activity index: about 1 where there is only background."""
    significant: bool
    """Whether it stands out from what background alone reaches."""
    orientation: Array
    """A unit vector, shape (3,)."""
    moment_nam: Array
    """Its time course over this update's samples in nA·m, shape (cy,)."""
    radius_mm: float = WHOLE_BRAIN_MM
    """The true source lies within this distance at least nine times in ten."""
    id: int = -1
    """Stays the same while the source lasts, whatever its rank, and is never used again."""
    partner: int = -1
    """The `id` of its mirror image, where both hemispheres carry one rhythm, or -1."""


@dataclass(slots=True, eq=False)
class RegionSignal:
    """One chosen region over an update's samples."""

    name: str
    """The region's name."""
    power: float
    """Its band power, in (nA·m)²."""
    moment_nam: Array
    """Its virtual electrode in nA·m, shape (cy,)."""
    envelope_nam: float = 0.0
    """The band's amplitude, `delay` before the update's `t`."""
    phase_deg: float = 0.0
    """The phase at `t`. 0 is the positive peak at the electrode where the source is largest."""
    phase_sd_deg: float = 180.0
    """The circular standard deviation to expect of that phase."""


@dataclass(slots=True)
class Feedback:
    """The neurofeedback protocol's verdict on one update."""

    value: float
    """The trained measure."""
    threshold: float
    """What the value must pass."""
    reward: bool
    """Whether to reward now."""


@dataclass(slots=True)
class Decision:
    """The decoder's verdict on the window that ends at `t`."""

    t: float
    """The end of the decoded window."""
    label: str
    """The likeliest class."""
    probabilities: dict[str, float]
    """The probability of each class."""
    artifact: bool
    """Whether the window holds an artifact."""
    sure: bool = True
    """False when the decision is too unsure to act on."""


@dataclass(slots=True)
class Trigger:
    """The announcement that a region's rhythm is about to reach a phase."""

    t: float
    """When the phase will be reached."""
    region: str
    """The region's name."""
    phase_deg: float
    """The target phase."""


@dataclass(slots=True, eq=False)
class Connectivity:
    """The lagged coupling of every pair of regions."""

    t: float
    """The time of the newest sample that it covers."""
    regions: tuple[str, ...]
    """The regions' names."""
    coupling: Array
    """From 0 to 1 for each pair, in the order of `itertools.combinations(regions, 2)`."""


@dataclass(slots=True, eq=False)
class Update:
    """The state of the brain after `cy` more samples."""

    t: float
    """The time of the newest sample."""
    warm: bool
    """Whether the covariance window is full."""
    artifact: bool
    """Whether some of this update's samples were kept out of the covariance."""
    threshold: float
    """The score that background alone stays under."""
    sources: list[Source]
    """Strongest first. Empty when there is no usable signal."""
    activity: Array | None = None
    """Every voxel's score, shape (n_voxels,), while `keep_maps` is set."""
    regions: list[RegionSignal] | None = None
    """One for each region in the settings."""
    feedback: Feedback | None = None
    """Set when there is a protocol."""
    decision: Decision | None = None
    """Set four times a second when there is a decoder."""
    trigger: Trigger | None = None
    """Set when a phase trigger fires."""
    connectivity: Connectivity | None = None
    """Set four times a second when `connectivity` is on."""
