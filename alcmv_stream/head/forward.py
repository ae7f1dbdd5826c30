"""The user's own MNE forward model as a lead field."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream import limits
from alcmv_stream.errors import InputError
from alcmv_stream.head import atlas
from alcmv_stream.head.cache import cached
from alcmv_stream.numerics.leadfield import LeadField


def open_lead_field(path: Path) -> LeadField:
    """The lead field in an MNE forward file. It is cached, so that later starts do without MNE."""
    if not path.is_file():
        raise InputError(f"The forward model {path} does not exist. Check the path given with --forward.")
    with path.open("rb") as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    a = cached("forward", digest, lambda: {k: np.asarray(v) for k, v in vars(lead_field(read(path))).items()})
    channels, regions = tuple(a["channels"].tolist()), tuple(a["regions"].tolist())
    return LeadField(channels, a["gain"], a["positions_mm"], regions, a["electrodes_mm"], str(a["space"]))


def read(path: Path) -> Any:
    import mne

    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE raises many kinds for a file that is something else
        raise InputError(
            f"{path} is not an MNE forward model ({error}). Save one with mne.write_forward_solution."
        ) from error


def lead_field(forward: Any) -> LeadField:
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
        return LeadField(channels, gain, positions, atlas.load().regions(positions), electrodes, "mni")
    space = "head" if np.allclose(head_to_mri, np.eye(4)) else "mri"
    return LeadField(channels, gain, positions, ("unknown",) * len(positions), electrodes, space)
