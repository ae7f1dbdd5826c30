"""Errors, mirrored pairs and the fit of `radius_mm`, when the dipoles lie in real people's anatomy."""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment, minimize
from scipy.spatial.distance import cdist

from alcmv_stream import HeadModel
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.forward import atlas
from alcmv_stream.forward.bem import cast_rays
from alcmv_stream.forward.channel_names import SITES_1005
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.inverse import sources
from alcmv_stream.inverse.methods import METHODS
from alcmv_stream.results import WHOLE_BRAIN_MM, Array
from alcmv_stream.simulation.eeg import BACKGROUND_RMS, EegSimulator
from alcmv_stream.simulation.person import SimulatedPerson
from pages import percent, table
from validation import CAP_24, heads
from validation.people import AmplifierSetup, PhysionetRun, fraction_true, read_run, run_paths
from validation.scenes import (
    LEAD_IN_S,
    PAIR,
    SCENE_S,
    Claims,
    SceneKind,
    Scenes,
    add_scenes,
    add_to_run,
    claims,
    join,
    max_scenes,
    where,
)
from validation.tracks import DipoleSetup, add_dipoles, path_seed, settled_updates, track_strongest_source
from validation.trials import in_nuclei, spread_channels, template_head

N_SOURCES = 1500
MIN_DEPTH_M = 0.005  # metres under the skull, at least: nearer to it, the person's coarse surfaces give wrong fields


class SampleSubject:
    """The MNE sample subject, with lead fields from MNE and the person's own three surfaces.

    Positions are metres in MNE's head frame. They are carried to the template by the affine transform that FreeSurfer
    fitted to the person's MRI, whose own error counts as ours.
    """

    def __init__(self, data: Path) -> None:
        folder = data / "own_head"
        self.surfaces = mne.read_bem_surfaces(folder / "subjects/sample/bem/sample-1280-1280-1280-bem.fif")
        self.info = mne.read_evokeds(folder / "sample-ave.fif.gz", 0).pick("eeg", exclude=["EEG 053"]).info
        self.to_mri = mne.read_trans(folder / "sample-trans.fif")
        self.to_mni = mne.read_talxfm("sample", folder / "subjects")["trans"] @ self.to_mri["trans"]

    def reach(self, layer: int, centre: Array, directions: Array) -> Array:
        """How many times each direction fits between `centre` and the scalp (layer 0) or the inner skull (2)."""
        surface = self.surfaces[layer]
        vertices = _transformed(np.linalg.inv(self.to_mri["trans"]), surface["rr"])
        return cast_rays(vertices, surface["tris"], centre, directions)[2]

    def sites(self) -> dict[str, Array]:
        """Where the 10-20 rule puts a cap: from nasion to inion, level between the ears, and stretched to the scalp.

        The inion was not digitized, so it is the template's, carried over by the transform.
        """
        montage = mne.channels.make_standard_montage("colin27_1005").get_positions()
        cap = montage["ch_pos"]
        origin, axes = _nasion_inion_frame(montage["nasion"], cap["Iz"], cap["T8"] - cap["T7"])
        cap = {name: axes @ (place - origin) for name, place in cap.items()}
        left, nasion, right = (point["r"] for point in self.info["dig"][:3])
        inion = _transformed(np.linalg.inv(self.to_mni), montage["ch_pos"]["Iz"])
        origin, axes = _nasion_inion_frame(nasion, inion, right - left)

        def on_scalp(places: Array) -> Array:
            centre = origin + 0.03 * axes[2]
            directions = origin + places @ axes - centre
            return centre + directions * self.reach(0, centre, directions)[:, None]

        ends = np.array([cap[name] for name in ("T7", "T8", "Fpz", "Oz", "Cz")])
        fitted = (on_scalp(ends) - origin) @ axes.T
        stretch = np.append(np.ptp(fitted[:, :2], axis=0) / np.ptp(ends[:, :2], axis=0), fitted[4, 2] / ends[4, 2])
        return dict(zip(SITES_1005, on_scalp(np.array([cap[name] for name in SITES_1005]) * stretch), strict=True))

    def digitized(self) -> dict[str, Array]:
        """The electrodes that the person really wore, each under the name of the nearest 10-05 site."""
        worn = np.array([channel["loc"][:3] for channel in self.info["chs"]])
        sites = self.sites()
        _, nearest = linear_sum_assignment(cdist(worn, list(sites.values()), "sqeuclidean"))
        return {SITES_1005[site]: place for site, place in zip(nearest, worn, strict=True)}

    def montage(self) -> Any:
        """The same electrodes with the ears and the nose, as a digitizer gives them."""
        left, nasion, right = (point["r"] for point in self.info["dig"][:3])
        return mne.channels.make_dig_montage(self.digitized(), nasion, left, right, coord_frame="head")

    def sources(self) -> Array:
        """Random places that the transform carries into the atlas's grey matter."""
        mni = np.random.default_rng(2).permutation(atlas.load_atlas().grid(2.3))[: 2 * N_SOURCES] / 1000
        places = _transformed(np.linalg.inv(self.to_mni), mni)
        centre = places.mean(axis=0)
        spare = (self.reach(2, centre, places - centre) - 1) * np.linalg.norm(places - centre, axis=1)
        return places[spare > MIN_DEPTH_M][:N_SOURCES]

    def arrays(self, electrodes: dict[str, Array]) -> dict[str, Array]:
        info = mne.create_info(list(electrodes), 250.0, "eeg")
        info.set_montage(mne.channels.make_dig_montage(electrodes, coord_frame="head"))
        places = self.sources()
        points = {"rr": _transformed(self.to_mri["trans"], places), "nn": np.tile([0.0, 0.0, 1.0], (len(places), 1))}
        space = mne.setup_volume_source_space(pos=points)
        forward = mne.make_forward_solution(info, self.to_mri, space, self.solution, meg=False)
        left, _, right = np.linalg.svd(self.to_mni[:3, :3])  # the rotation in the transform turns the dipoles
        gain = forward["sol"]["data"].reshape(len(electrodes), -1, 3) @ (left @ right).T
        return {
            "gain": gain - gain.mean(axis=0),
            "mni_mm": 1000 * _transformed(self.to_mni, forward["source_rr"]),
            "electrodes_mm": 1000 * _transformed(self.to_mni, np.array(list(electrodes.values()))),
            "names": np.array(list(electrodes)),
        }

    @functools.cached_property
    def solution(self) -> Any:
        return mne.make_bem_solution(self.surfaces)


@functools.cache
def real_head(data: Path, channels: tuple[str, ...] | None = None) -> LeadField:
    """The person under a cap with these 10-05 sites or, by default, under the electrodes that they wore."""

    def make() -> dict[str, Array]:
        with mne.use_log_level("error"):
            person = SampleSubject(data)
            sites = person.sites()
            return person.arrays({name: sites[name] for name in channels} if channels else person.digitized())

    made = cached_arrays("sample-subject", (channels, N_SOURCES, MIN_DEPTH_M), make)
    regions = atlas.load_atlas().regions(made["mni_mm"])
    return LeadField(tuple(made["names"].tolist()), made["gain"], made["mni_mm"], regions, made["electrodes_mm"], "mni")


def _transformed(transform: Array, points: Array) -> Array:
    return points @ transform[:3, :3].T + transform[:3, 3]


def _nasion_inion_frame(nasion: Array, inion: Array, rightward: Array) -> tuple[Array, Array]:
    """The point half way from inion to nasion, and unit vectors to the right, forward and up, as rows."""
    axes = np.array([nasion - inion, np.cross(rightward, nasion - inion)])
    forward, up = axes / np.linalg.norm(axes, axis=1, keepdims=True)
    return (nasion + inion) / 2, np.array([np.cross(forward, up), forward, up])


def select_voxels(head: LeadField, nuclei: bool = False) -> LeadField:
    """Only the voxels in the cortex, or only those in the deep nuclei."""
    chosen = in_nuclei(head.regions) == nuclei
    regions = tuple(np.array(head.regions)[chosen])
    return replace(head, gain=head.gain[:, chosen], positions_mm=head.positions_mm[chosen], regions=regions)


CAPS: dict[str, tuple[str, ...] | None] = {
    "24 electrodes": CAP_24,
    "64 electrodes": None,
    "14, around the head (EPOC)": tuple("AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4".split()),  # noqa: SIM905
    "13, over the motor cortex": tuple("FC3 FCz FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CPz CP4".split()),  # noqa: SIM905
    "9, at the back": ("Pz", "PO7", "PO3", "POz", "PO4", "PO8", "O1", "Oz", "O2"),
}
RADIUS_SNRS = (1.0, 0.5, 1.0, 0.3, 2.0, 0.7)  # of the scenes, in turn
RADIUS_QUANTILE = 0.92  # leaves a margin for other heads
SCENES = {
    "One source, SNR 1": SceneKind(),
    "One source near the midline": SceneKind((0.0, 10.0)),
    "Mirrored pair, SNR 1": PAIR,
    "One side at 35 to 60 %": PAIR._replace(second=(0.35, 0.6)),
    "One side 12 ms late": PAIR._replace(lag_s=0.0125),
    "Imperfect mirror": PAIR._replace(shift_mm=5.0, turn=0.25),
    "Mirrored pair, SNR 0.5": PAIR._replace(snr=0.5),
    "Two independent rhythms": PAIR._replace(independent=True),
}


def _wearers(data: Path) -> list[tuple[int, Path]]:
    """Each head, with a run of a held-out person."""
    return list(zip(heads.HEADS, run_paths(data, "Not tuned on"), strict=False))


def measure_pairs(data: Path) -> dict[str, str]:
    """Single sources and mirrored pairs in the ten real heads."""
    kinds = list(SCENES.values())
    parts = []
    for number, path in _wearers(data):
        run = read_run(path, AmplifierSetup())
        for repeat in range(2):
            order = np.random.default_rng([number, repeat]).permutation(max_scenes(run))
            order = np.array([0, 2, *range(len(kinds))])[order % (len(kinds) + 2)]  # the main two come twice as often
            found = claims(add_scenes(data, number, run, [kinds[i] for i in order], 1000 + repeat), cy=32)
            parts.append((number, found._replace(scene=order[found.scene])))
    rows = []
    for i, name in enumerate(SCENES):
        by_head = [join([where(c, c.scene == i) for n, c in parts if n == number]) for number, _ in _wearers(data)]
        found = join(by_head)
        outside = percent(np.mean(found.significant & (found.error_mm > found.radius_mm)))
        worst = max(np.median(each.error_mm) for each in by_head)
        error = f"{np.median(found.error_mm):.1f} ({worst:.0f})"
        rows.append([name, error, f"{np.median(found.radius_mm):.0f}", outside, percent(found.paired.mean())])
    return {"pairs": table(["", "Error, mm", "Radius, mm", "Significant, outside its radius", "A pair"], rows)}


class RadiusSample(NamedTuple):
    """The significant claims of an added dipole, in one head under one cap."""

    number: int
    head: LeadField  # the engine's
    spreads_mm: Array
    claims: Claims

    def radii_mm(self, fitted_mm: Array) -> Array:
        floors, noises = sources.radius_terms_mm(self.head, self.spreads_mm, fitted_mm.tolist())[self.claims.voxel].T
        return np.minimum(np.sqrt(floors**2 + noises**2 / self.claims.strength), WHOLE_BRAIN_MM)


def fit_radius(samples: Sequence[RadiusSample]) -> Array:
    """The three fitted constants of `inverse.sources`, by a quantile regression of the logarithm of the error.

    The terms are linear in the constants but for a lower limit, so they are taken apart once, and the fit is quick.
    """
    columns = []
    for sample in samples:
        voxels = sample.claims.voxel
        no_spread = np.zeros_like(sample.spreads_mm)
        top, low = (sources.radius_terms_mm(sample.head, no_spread, unit)[voxels, 0] for unit in np.eye(3)[:2])
        least, noise = sources.radius_terms_mm(sample.head, sample.spreads_mm, (0, 0, 1))[voxels].T
        columns.append([top, low, least, noise**2 / sample.claims.strength, sample.claims.error_mm])
    top, low, least, noise_variance, errors = np.hstack(columns)

    def pinball_loss(fitted: Array) -> float:
        floors = np.maximum(fitted[0] * top + fitted[1] * low, least)
        excess = np.log1p(errors) - np.log1p(np.sqrt(floors**2 + fitted[2] ** 2 * noise_variance))
        return float(np.maximum(RADIUS_QUANTILE * excess, (RADIUS_QUANTILE - 1) * excess).mean())

    return np.asarray(minimize(pinball_loss, (12, 4, 30), method="Nelder-Mead", options={"xatol": 0.05}).x)


@functools.cache
def _spreads(channels: tuple[str, ...]) -> Array:
    return sources.place_spreads_mm(template_head(channels))


def _of_the_dipole(found: Claims) -> Claims:
    return where(found, found.significant & found.is_added)


def _radius_row(name: str, errors: Sequence[Array], radii: Sequence[Array]) -> list[str]:
    """Each array is one head's, or one pattern's."""
    held = [fraction_true(error <= radius) for error, radius in zip(errors, radii, strict=True)]
    error, radius = np.concatenate(errors), np.concatenate(radii)
    share = f"{percent(fraction_true(error <= radius))} ({100 * np.nanmin(held):.0f})"
    return [name, f"{np.median(error):.0f}", f"{np.median(radius):.0f}", share]


def _engine_row(name: str, given: Iterable[Claims]) -> list[str]:
    found = list(given)
    return _radius_row(name, [each.error_mm for each in found], [each.radius_mm for each in found])


def real_patterns(data: Path) -> Iterator[tuple[LeadField, Array, Array]]:
    """Heads, real scalp patterns on them, and the textbook places (2, 3): a P30 under two caps, and an N170."""
    folder = data / "labs" / "responses"
    for name, span, sizes, truth in (
        ("median_nerve", (0.025, 0.034), (24, 64), ((-40, -25, 55),) * 2),
        ("faces", (0.14, 0.19), (32,), ((42, -70, -8), (-42, -70, -8))),
    ):
        evoked = mne.read_evokeds(folder / f"{name}-ave.fif")[0]
        whole = HeadModel.template(evoked.info)
        for size in sizes:
            head = whole.pick(spread_channels(whole, size))
            samples = evoked.copy().pick(list(head.channels)).crop(*span).data
            pattern = samples[:, samples.std(axis=0).argmax()]
            yield head, (pattern - pattern.mean()) / pattern.std(), np.array(truth, float)


def _real_pattern_claims(data: Path) -> Iterator[Claims]:
    """Nobody else wore these caps, so the background is simulated."""
    for head, pattern, truth in real_patterns(data):
        snrs = np.repeat((0.5, 1.0, 2.0, 3.0), round(SCENE_S * 160))
        snrs = np.r_[np.zeros(round(LEAD_IN_S * 160)), snrs]
        simulator = EegSimulator(head, 160.0)
        course = snrs * simulator.rhythm(len(snrs), (8, 13))
        samples = simulator.background(len(snrs)) + BACKGROUND_RMS * np.outer(course, pattern)
        found = claims(Scenes(PhysionetRun(samples, head.channels, 160.0), np.array([truth] * 4), course), head)
        yield where(found, found.significant)


def _sample_subject_claims(data: Path, digitized: bool) -> Iterator[Claims]:
    """A head from another source, in which the radius was not fitted. With its own cap the background is simulated."""
    truth = select_voxels(real_head(data, None if digitized else CAP_24))
    head = HeadModel.template(truth.channels, montage=SampleSubject(data).montage() if digitized else None)
    for seed, path in enumerate(run_paths(data, "Not tuned on", 4)[:3]):
        run = read_run(path, AmplifierSetup())
        if digitized:
            run = PhysionetRun(SimulatedPerson(truth, 160.0, seed).background(160 * 64), truth.channels, 160.0)
        voxels = np.random.default_rng(seed).choice(truth.n_voxels, max_scenes(run)).repeat(2)
        dipoles = replace(truth, gain=truth.gain[:, voxels], positions_mm=truth.positions_mm[voxels])
        scenes = add_to_run(dipoles, run, [SceneKind()] * max_scenes(run), np.random.default_rng(seed))
        yield _of_the_dipole(claims(scenes, head, cy=32))


def measure_radius(data: Path) -> dict[str, str]:
    """Whether `radius_mm` holds the truth in the ten real heads. It prints the constants that they give."""
    samples: dict[str, list[RadiusSample]] = {name: [] for name in CAPS}
    others: dict[str, list[Claims]] = defaultdict(list)
    for number, path in _wearers(data):
        run = read_run(path, AmplifierSetup(64))
        kinds = [SceneKind(snr=snr) for snr in np.resize(RADIUS_SNRS, max_scenes(run))]
        whole = add_scenes(data, number, run, kinds, 2000)
        for name, channels in CAPS.items():
            channels = channels or run.channels
            found = _of_the_dipole(claims(whole.pick(channels), cy=32))
            samples[name].append(RadiusSample(number, template_head(channels), _spreads(channels), found))
        scenes = whole.pick(CAP_24)
        measured = HeadModel.template(CAP_24, montage=heads.measured_montage(data, number, CAP_24))
        others["24, shipped constants"].append(samples["24 electrodes"][-1].claims)
        others["24, at measured positions"].append(_of_the_dipole(claims(scenes, measured, cy=32)))
        for method in list(METHODS)[1:] if number % 2 else ():  # they are slow
            others[f"24, `{method}`"].append(_of_the_dipole(claims(scenes, method=method, cy=128)))

    everything = [sample for cap in samples.values() for sample in cap]
    print(f"Fitted to all heads: {fit_radius(everything).round(1)} mm")
    without = {n: fit_radius([each for each in everything if each.number != n]) for n, _ in _wearers(data)}
    rows = [
        _radius_row(name, [each.claims.error_mm for each in cap], [each.radii_mm(without[each.number]) for each in cap])
        for name, cap in samples.items()
    ]
    rows += [_engine_row(name, found) for name, found in others.items()]
    rows.append(_engine_row("Real P30 and N170 patterns", _real_pattern_claims(data)))
    with mne.use_log_level("error"):
        rows.append(_engine_row("MNE's sample subject, 24", _sample_subject_claims(data, False)))
        rows.append(_engine_row("The same, 59 digitized", _sample_subject_claims(data, True)))
    return {"radius": table(["", "Error, mm", "Radius, mm", "Holds the truth"], rows)}


def radius_results_by_head(data: Path, paths: Iterable[Path], snr: float) -> Iterator[tuple[Array, Array]]:
    """For each run, in a head of its own: the errors and radii of the added dipoles, where they are significant."""
    for number, path in zip(heads.HEADS, paths, strict=False):
        run = read_run(path, AmplifierSetup())
        found = _of_the_dipole(claims(add_scenes(data, number, run, [SceneKind(snr=snr)] * max_scenes(run), 0), cy=32))
        yield found.error_mm, found.radius_mm


def radius_results_by_run(data: Path, paths: Iterable[Path], snr: float) -> Iterator[tuple[Array, Array]]:
    """The same in the sample subject, for every significant strongest source, be it a rhythm of the person's own."""
    for path in paths:
        run = read_run(path, AmplifierSetup())
        added = add_dipoles(run, select_voxels(real_head(data, run.channels)), DipoleSetup(snr), path_seed(path))
        track = settled_updates(track_strongest_source(added.recording))
        yield added.errors(track)[track.significant], track.radius_mm[track.significant]
