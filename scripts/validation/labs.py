"""Every recording of other laboratories in labs/, beside MNE's dipole fit, dSPM and LCMV.

MNE's methods get our template head, the electrodes that we kept, our voxels without the deep nuclei, and a measured
noise covariance. `fit_dipole` searches freely, so its dipole is then moved to the nearest of those voxels.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy import linalg

from alcmv_stream import HeadModel, InputError, contrast, evoked, localize
from alcmv_stream.forward import bem
from alcmv_stream.forward.atlas import LOBES
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.offline.arguments import head_from_info
from alcmv_stream.results import Array
from alcmv_stream.settings import Settings
from pages import table
from validation import people
from validation.epochs import without_deep_nuclei
from validation.mne_methods import MneMethods

# Textbook positions, in MNI mm. They are good to about 15 mm, so only a larger miss counts against a radius.
TOLERANCE_MM = 15.0
HAND_AREA = np.array([[-38.0, -22, 56]])
HAND_S1 = np.array([[-40.0, -25, 55]])
RIGHT_OCCIPITOTEMPORAL = np.linspace([42, -62, -12], [42, -78, -5], 9)
LEFT_OCCIPITOTEMPORAL = RIGHT_OCCIPITOTEMPORAL * [-1, 1, 1]
NOISE_REGULARIZATION = 0.1  # of the noise's mean variance, as `mne.cov.regularize` adds by default


class Claim(NamedTuple):
    """Our first peak."""

    mni_mm: Array
    radius_mm: float
    significant: bool
    left_out: Sequence[str] = ()  # electrodes


class LabCase(NamedTuple):
    """`signal` and `noise` are samples (n_channels, n_samples) for MNE, under the electrodes of `head`."""

    ours: Callable[[], Claim]
    head: HeadModel
    signal: Array
    noise: Array | None  # None where the recording has no time or band without the source
    true_mm: Array  # (n, 3): the nearest of these counts
    is_change: bool = False  # the two are conditions of a contrast, and `signal` has more power


def _electrodes(data: Any) -> tuple[Any, HeadModel]:
    """A copy with the electrodes that have a position, and our head under them."""
    head, picks = head_from_info(data.info, Settings())
    return data.copy().pick(picks), head


def _first_peak(result: Any, sign: int = 1) -> Claim:
    peak = next(peak for peak in result.peaks if sign * peak.statistic >= 0)
    return Claim(peak.mni_mm, peak.radius_mm, peak.significant, list(result._findings.bad))


def _first_place(path: Path, **settings: Any) -> Claim:
    """It counts as significant if it was so in a tenth of the updates."""
    place = localize(path, **settings).peaks[0]
    return Claim(place.mni_mm, place.radius_mm, place.share_significant >= 0.1)


def _contrast_peak(path: Path, events: str, against: str, band: tuple[float, float], sign: int) -> Claim:
    return _first_peak(contrast(path, against, events=events, band=band), sign)


def _evoked_peak(path: Path, events: str, span: tuple[float, float]) -> Claim:
    return _first_peak(evoked(path, events=events, span=span))


def _files(folder: Path, pattern: str) -> list[Path]:
    found = sorted(folder.glob(pattern))[: people.most]
    if not found:
        raise SystemExit(f"{folder} holds no {pattern}. docs/validation.md lists the data.")
    return found


def _in_lobes(head: LeadField, *lobes: str) -> Array:
    members = [member for lobe in lobes for member in LOBES[lobe]]
    return np.asarray(head.positions_mm[[name.partition("-")[0] in members for name in head.regions]])


def _during(raw: Any, label: str) -> Array:
    """The samples of every event with this label, less half a second to react."""
    events = (event for event in raw.annotations if event["description"] == label)
    spans = ((event["onset"] - raw.first_time, event["duration"]) for event in events)
    return np.hstack([raw.get_data(tmin=onset + 0.5, tmax=onset + duration) for onset, duration in spans])


def resting_alpha(labs: Path) -> Iterator[LabCase]:
    """The noise is that of the bands beside alpha. The back is the occipital lobe, and the parietal behind -55 mm."""
    for path in _files(labs / "eegmat", "*.edf"):
        raw, head = _electrodes(mne.io.read_raw(path, preload=True))
        alpha, theta, beta = (raw.copy().filter(*band).get_data() for band in ((8, 13), (4, 6), (16, 22)))
        back = _in_lobes(head, "occipital", "parietal")
        ours = functools.partial(_first_place, path, band="alpha")
        yield LabCase(ours, head, alpha, theta + beta, back[back[:, 1] <= -55])


def flicker(labs: Path) -> Iterator[LabCase]:
    for path in _files(labs / "ssvep", "*.fif"):
        raw, head = _electrodes(mne.io.read_raw(path, preload=True))
        raw.filter(16, 18, l_trans_bandwidth=1, h_trans_bandwidth=1)
        ours = functools.partial(_contrast_peak, path, "17", "rest", (16, 18), 1)
        yield LabCase(ours, head, _during(raw, "17"), _during(raw, "rest"), _in_lobes(head, "occipital"), True)


def hand_imagery(labs: Path) -> Iterator[LabCase]:
    for path in _files(labs / "openbci", "*.fif"):
        raw, head = _electrodes(mne.io.read_raw(path, preload=True))
        raw.filter(8, 30)
        ours = functools.partial(_contrast_peak, path, "770", "772", (8, 30), -1)
        yield LabCase(ours, head, _during(raw, "772"), _during(raw, "770"), HAND_AREA, True)


def response(path: Path, events: str, span: tuple[float, float], true_mm: Array, h_freq: float = 40.0) -> LabCase:
    """The noise is that before the event: of the single trials, where there are any."""
    is_average = path.name.endswith("-ave.fif")
    data, head = _electrodes(mne.read_evokeds(path, events) if is_average else mne.read_epochs(path)[events])
    data.filter(None, h_freq, method="iir").apply_baseline((None, -0.005))
    trials = data.get_data().reshape(-1, len(head.channels), len(data.times))
    signal = trials.mean(axis=0)[:, (data.times >= span[0]) & (data.times <= span[1])]
    noise = np.hstack(list(trials[:, :, data.times < -0.005])) / np.sqrt(len(trials))
    return LabCase(functools.partial(_evoked_peak, path, events, span), head, signal, noise, true_mm)


def seizures(labs: Path) -> Iterator[LabCase]:
    for path in _files(labs / "seizures", "*.fif"):
        raw, head = _electrodes(mne.io.read_raw(path, preload=True))
        resected = np.loadtxt(path.with_name(path.name.replace("raw.fif", "resection.txt")))
        samples = raw.filter(4, 40, method="iir").get_data()
        yield LabCase(functools.partial(_first_place, path), head, samples, None, resected)


def lab_cases(labs: Path) -> Iterator[tuple[str, Iterator[LabCase]]]:
    """Each row's title, and its recordings."""
    nerve, faces, targets = (
        labs / "responses" / name for name in ("median_nerve-ave.fif", "faces-ave.fif", "visual_targets-epo.fif")
    )
    either_side = np.vstack([LEFT_OCCIPITOTEMPORAL, RIGHT_OCCIPITOTEMPORAL])
    opposite = {"left": RIGHT_OCCIPITOTEMPORAL, "right": LEFT_OCCIPITOTEMPORAL}
    waves = ((0.018, 0.023), (0.025, 0.034))
    yield "Resting alpha, `localize`", resting_alpha(labs)
    yield "SSVEP at 17 Hz, `contrast`", flicker(labs)
    yield "Right-hand ERD, `contrast`", hand_imagery(labs)
    yield (
        "Median nerve N20 and P30, `evoked`",
        (response(nerve, "median", span, HAND_S1, 4 / span[1]) for span in waves),
    )
    yield (
        "N170 to faces and objects, `evoked`",
        (response(faces, name, (0.14, 0.19), either_side) for name in ("faces", "objects")),
    )
    for span in ((0.14, 0.2), (0.05, 0.3)):
        title = f"Left and right targets, {span[0]:g}–{span[1]:g} s, `evoked`"
        yield title, (response(targets, side, span, true_mm) for side, true_mm in opposite.items())
    yield "Seizures, `localize`", seizures(labs)


def _covariance(samples: Array) -> Array:
    referenced = samples - samples.mean(axis=0)
    return np.asarray(referenced @ referenced.T / samples.shape[1])


def mne_places(case: LabCase, left_out: Sequence[str], conductor: Any) -> list[Array]:
    """Where the dipole fit, dSPM and LCMV put the strongest source. Of a contrast, the last two map a power ratio."""
    picks = [i for i, name in enumerate(case.head.channels) if name not in left_out]
    head = without_deep_nuclei(case.head.pick([case.head.channels[i] for i in picks]))
    methods = MneMethods(head)
    signal = _covariance(case.signal[picks])
    identity = np.eye(len(picks))
    noise = identity * signal.trace() / len(picks) / 9 if case.noise is None else _covariance(case.noise[picks])
    loaded = noise + NOISE_REGULARIZATION * noise.trace() / len(picks) * identity

    # One dipole is fitted to the pattern that stands out most from the noise.
    pattern = loaded @ linalg.eigh(signal, loaded)[1][:, -1:]
    same_frame = mne.transforms.Transform("head", "mri")
    average = mne.EvokedArray(pattern, methods.info)
    dipole, _ = mne.fit_dipole(average, methods.covariance(loaded), conductor, same_frame, min_dist=2)
    places = [np.linalg.norm(head.positions_mm - 1000 * dipole.pos[0], axis=1).argmin()]

    # The beamformer's data covariance spans the signal and the noise, as in MNE's tutorials.
    beamformer = methods.weights(methods.lcmv((signal + loaded) / 2, loaded))[:, None]
    for filters in (methods.kernel("dSPM", loaded, depth=0.8), beamformer):
        signal_power, noise_power = ((filters @ cov * filters).sum(axis=(1, 2)) for cov in (signal, noise))
        places.append((signal_power / noise_power if case.is_change else signal_power).argmax())
    return list(head.positions_mm[places])


def _cells(case: LabCase, conductor: Any) -> list[str]:
    """Our error and radius, and the errors of MNE's three methods, in mm."""

    def error_mm(place: Array) -> float:
        return float(np.linalg.norm(case.true_mm - place, axis=1).min())

    try:
        claim = case.ours()
    except InputError:
        return ["refused", "–", *(f"{error_mm(place):.0f}" for place in mne_places(case, (), conductor))]
    error = error_mm(claim.mni_mm)
    ours = [f"({error:.0f})", "–"]
    if claim.significant:
        ours = [
            f"**{error:.0f}**" if error > claim.radius_mm + TOLERANCE_MM else f"{error:.0f}",
            f"{claim.radius_mm:.0f}",
        ]
    return [*ours, *(f"{error_mm(place):.0f}" for place in mne_places(case, claim.left_out, conductor))]


def measure_labs(data: Path) -> dict[str, str]:
    """Every recording of other laboratories, beside MNE's dipole fit, dSPM and LCMV.

    A cell lists the error in mm for each recording. Ours is in brackets where the peak is not significant, and in bold
    where it is significant and misses its radius by more than the truth's own uncertainty.
    """
    conductor = bem.solve_bem()
    rows = []
    for title, cases in lab_cases(data / "labs"):
        by_recording = [_cells(case, conductor) for case in cases]
        rows.append([title, *(", ".join(column) for column in zip(*by_recording, strict=True))])
    return {"labs": table(["Recordings", "Ours", "Our radius", "`fit_dipole`", "dSPM", "LCMV"], rows)}
