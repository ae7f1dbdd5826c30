"""Whether `radius_mm` holds the truth, when the dipoles lie in a real person's anatomy."""

import functools
import tempfile
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from alcmv_stream import HeadModel
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.forward import atlas
from alcmv_stream.forward.bem import cast_rays
from alcmv_stream.forward.channel_names import SITES_1005
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.results import Array
from alcmv_stream.simulation.eeg import mismatched_sphere_head
from alcmv_stream.simulation.person import SimulatedPerson
from pages import percent, table
from validation.people import (
    RUN_SECONDS,
    AmplifierSetup,
    PhysionetRun,
    fraction_true,
    median_and_worst,
    read_run,
    run_paths,
)
from validation.tracks import DipoleSetup, add_dipoles, path_seed, settled_updates, track_strongest_source
from validation.trials import in_nuclei, template_head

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


class RadiusResults(NamedTuple):
    """Of the strongest source, in the updates where it is significant."""

    errors: Array
    radii: Array
    significant_share: float  # of all updates


def radius_results(
    recording: PhysionetRun, truth: LeadField, snr: float, seed: int, head: Any = None, **settings: Any
) -> RadiusResults:
    added = add_dipoles(recording, truth, DipoleSetup(snr), seed)
    track = settled_updates(track_strongest_source(added.recording, head, **settings))
    return RadiusResults(
        added.errors(track)[track.significant], track.radius_mm[track.significant], fraction_true(track.significant)
    )


def select_voxels(head: LeadField, nuclei: bool = False) -> LeadField:
    """Only the voxels in the cortex, or only those in the deep nuclei."""
    chosen = in_nuclei(head.regions) == nuclei
    regions = tuple(np.array(head.regions)[chosen])
    return replace(head, gain=head.gain[:, chosen], positions_mm=head.positions_mm[chosen], regions=regions)


def radius_results_by_run(
    data: Path, paths: Iterable[Path], snr: float, electrodes: int = 24, nuclei: bool = False, **settings: Any
) -> Iterator[RadiusResults]:
    for path in paths:
        recording = read_run(path, AmplifierSetup(electrodes))
        yield radius_results(
            recording, select_voxels(real_head(data, recording.channels), nuclei), snr, path_seed(path), **settings
        )


def _in_spheres(paths: Iterable[Path], snr: float) -> Iterator[RadiusResults]:
    """A head to which the radius was not fitted."""
    for path in paths:
        yield radius_results(
            read_run(path, AmplifierSetup()),
            select_voxels(mismatched_sphere_head(template_head(), path_seed(path))),
            snr,
            path_seed(path),
        )


def _digitized(data: Path, count: int) -> Iterator[RadiusResults]:
    """Nobody else wore these electrodes, so the background is simulated."""
    truth = select_voxels(real_head(data))
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("error"):
        SampleSubject(data).montage().save(path := Path(folder) / "sample-dig.fif")
        head = HeadModel.template(truth.channels, montage=path)
    for seed in range(count):
        recording = PhysionetRun(
            SimulatedPerson(truth, 160.0, seed).background(160 * RUN_SECONDS), truth.channels, 160.0
        )
        yield radius_results(recording, truth, 1.0, seed, head)


def _row(name: str, given: Iterable[RadiusResults]) -> list[str]:
    people = list(given)
    errors = np.concatenate([one.errors for one in people])
    radii = np.concatenate([one.radii for one in people])
    made = percent(np.mean([one.significant_share for one in people]))
    if not len(errors):
        return [name, made, "", "", "", ""]
    held = median_and_worst((fraction_true(one.errors <= one.radii) for one in people), np.min)
    return [
        name,
        made,
        percent(fraction_true(errors <= radii)),
        held,
        f"{np.median(radii):.0f} mm",
        f"{np.median(errors):.0f} mm",
    ]


def measure_radius(data: Path) -> dict[str, str]:
    """Whether `radius_mm` holds the truth, when the dipoles lie in a real head."""
    new = run_paths(data, "Not tuned on")
    tuned = run_paths(data, "Tuned on")
    five = run_paths(data, "Not tuned on", 4)
    rows = [
        *(_row(f"24 electrodes, SNR {snr:g}", radius_results_by_run(data, new, snr)) for snr in (1.0, 0.5, 0.3)),
        _row("24 electrodes, SNR 0.5, people tuned on", radius_results_by_run(data, tuned, 0.5)),
        _row("64 electrodes, SNR 0.5", radius_results_by_run(data, five, 0.5, 64)),
        *(
            _row(f"`{method}`, 24 electrodes, SNR 1", radius_results_by_run(data, five, 1.0, method=method))
            for method in ("sloreta", "wmne", "sms-loreta", "multi-dipole")
        ),
        _row("59 digitized electrodes, SNR 1, simulated background", _digitized(data, len(five))),
        _row("In the deep nuclei, 24 electrodes, SNR 0.5", radius_results_by_run(data, five, 0.5, nuclei=True)),
        _row("In a head of three spheres, 24 electrodes, SNR 0.5", _in_spheres(five, 0.5)),
    ]
    heading = ["", "Significant", "Radius holds the truth", "By recording", "Median radius", "Median error"]
    return {"radius": table(heading, rows)}
