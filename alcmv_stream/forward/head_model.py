"""The public head model."""

import hashlib
import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward import atlas, template
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.montage import Montage, as_montage, montage_from_info, montage_names
from alcmv_stream.forward.positions import ElectrodePositions
from alcmv_stream.settings import Settings

# JOINED head.forward
# The user's own MNE forward model as a lead field.


def read_lead_field(path: Path) -> LeadField:
    """The lead field in an MNE forward file. It is cached, so that later starts do without MNE."""
    if not path.is_file():
        raise InputError(f"The forward model {path} does not exist. Check the path given with --forward.")
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    a = cached_arrays(
        "forward",
        digest,
        lambda: {k: np.asarray(v) for k, v in vars(lead_field_from_forward(read_forward(path))).items()},
    )
    channels = tuple(a["channels"].tolist())
    regions = tuple(a["regions"].tolist())
    return LeadField(channels, a["gain"], a["positions_mm"], regions, a["electrodes_mm"], str(a["space"]))


def read_forward(path: Path) -> Any:
    import mne

    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE raises many kinds for a file that is something else
        raise InputError(
            f"{path} is not an MNE forward model ({error}). Save one with mne.write_forward_solution."
        ) from error


def lead_field_from_forward(forward: Any) -> LeadField:
    """The EEG part of an `mne.Forward`, without its bad channels, in the subject's MRI frame."""
    import mne

    if not isinstance(forward, mne.Forward):
        raise InputError(f"Expected an mne.Forward, but got {type(forward).__name__}.")
    info = forward["info"]
    picks = mne.pick_types(info, meg=False, eeg=True, exclude="bads")
    if not len(picks):
        raise InputError("The forward model has no EEG channels. Make it with eeg=True.")
    limits.check_head(len(picks), forward["nsource"])
    try:
        free = mne.convert_forward_solution(forward, surf_ori=False, force_fixed=False, verbose="error")
    except (ValueError, RuntimeError) as error:
        raise InputError(
            "The forward model has fixed orientations, but three per source are needed. "
            "Save it as mne.make_forward_solution returns it."
        ) from error

    channels = tuple(info["ch_names"][pick] for pick in picks)
    rows = [free["sol"]["row_names"].index(name) for name in channels]
    head_to_mri = np.linalg.inv(free["mri_head_t"]["trans"])
    in_head = free["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    to_mri = head_to_mri if in_head else np.eye(4)
    gain = free["sol"]["data"][rows].astype(float).reshape(len(rows), -1, 3) @ np.linalg.inv(to_mri[:3, :3])
    positions = 1000 * mne.transforms.apply_trans(to_mri, free["source_rr"])
    electrodes = 1000 * mne.transforms.apply_trans(head_to_mri, [info["chs"][p]["loc"][:3] for p in picks])

    if free["src"][0].get("subject_his_id") == "fsaverage":
        return LeadField(channels, gain, positions, atlas.load_atlas().regions(positions), electrodes, "mni")
    space = "head" if np.allclose(head_to_mri, np.eye(4)) else "mri"
    return LeadField(channels, gain, positions, ("unknown",) * len(positions), electrodes, space)


# JOINED head.model
# The public head model.


log = logging.getLogger(__name__)


class HeadModel(LeadField):
    """A cap on a head. Its `channels` give the order of the columns that an `Engine` takes."""

    @classmethod
    def template(cls, channels: Sequence[str] | Any, *, montage: Any = None, grid: float = 5.0) -> Self:
        """The template head under these electrodes. It needs no MRI and no download, and is cached.

        `channels` are names, or an `mne.Info`, of which the good EEG channels count, with their positions.
        `montage` is a cap that MNE knows, a file of positions or a `DigMontage`. Without any positions, the names
        are those of the 10-05 system. `grid` is the voxel spacing in mm.
        """
        montage = as_montage(montage)
        if hasattr(channels, "get_channel_types"):  # an Info, or a Raw, Epochs or Evoked that has one
            channels, montage = _cap(getattr(channels, "info", channels), montage)
        elif hasattr(channels, "get_positions") and montage is None:
            montage = as_montage(channels)
            channels = montage_names(montage)
        _check_names(channels)
        return cls(**vars(template.template_lead_field(channels, montage, grid)))

    @classmethod
    def from_forward(cls, forward: Any) -> Self:
        """The EEG channels of an `mne.Forward`, in its order, without those that it marks as bad."""
        return cls(**vars(lead_field_from_forward(forward)))

    def pick(self, channels: Sequence[str]) -> Self:
        """The same head under only these electrodes, in this order."""
        _check_names(channels)
        rows = []
        for name, found in zip(channels, match_channels(channels, self.channels), strict=True):
            if found is None:
                hint = did_you_mean(name, self.channels) or " Leave it out with --pick."
                raise InputError(f"The head model has no electrode {name!r}.{hint}")
            rows.append(self.channels.index(found))
        return replace(self, channels=tuple(channels), gain=self.gain[rows], electrodes_mm=self.electrodes_mm[rows])


def head_from_settings(names: Sequence[str], settings: Settings, points: ElectrodePositions | None = None) -> HeadModel:
    """The head that the settings ask for, under these electrodes. `points` are the recording's own positions."""
    if settings.forward:
        return HeadModel(**vars(read_lead_field(settings.forward))).pick(names)
    return HeadModel.template(names, montage=settings.montage or points, grid=settings.grid)


def known_electrodes(settings: Settings) -> Sequence[str]:
    """The electrodes that the head can place."""
    if settings.forward:
        return read_lead_field(settings.forward).channels
    return montage_names(settings.montage)


def _cap(info: Any, montage: Montage) -> tuple[list[str], Montage]:
    names, montage = montage_from_info(info, montage)
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    unplaced = [name for name, kind in kinds if kind == "eeg" and name not in (*names, *info["bads"])]
    listed = printable(", ".join(unplaced[:12]) + ", ..." * (len(unplaced) > 12))
    if len(names) < limits.MIN_ELECTRODES:
        raise InputError(
            f"The Info has {len(names)} good EEG channels with a known position, but {limits.MIN_ELECTRODES} are "
            f"needed.{f' There is no position for {listed}.' * bool(unplaced)} Call set_montage, give montage=, or "
            "rename the channels to 10-05 sites; set_channel_types makes a channel EEG."
        )
    if unplaced:
        log.warning("Left out, as no scalp position is known for them: %s.", listed)
    return names, montage


def _check_names(channels: Sequence[str]) -> None:
    if isinstance(channels, str):
        raise InputError(f"Expected a list of electrode names, but got the one string {channels!r}.")
    if not hasattr(channels, "__len__") or not all(isinstance(name, str) for name in channels):
        raise InputError(
            f"Expected a list of electrode names, such as raw.ch_names, but got {type(channels).__name__}."
        )
    limits.check_head(len(channels), 1)
    names = list(channels)
    twice = sorted({name for name in names if names.count(name) > 1})
    if twice:
        raise InputError(f"Each electrode may appear once, but {', '.join(map(repr, twice))} came again.")
