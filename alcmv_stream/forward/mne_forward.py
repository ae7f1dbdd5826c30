"""A user's own MNE forward model as a lead field: checked, and in MNI coordinates if its subject's folder is found."""

import hashlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from alcmv_stream._utils import limits
from alcmv_stream._utils.storage import cached_arrays
from alcmv_stream.errors import InputError, printable
from alcmv_stream.forward.atlas import load_atlas
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.montage import cap_misplacement, warn_of_misplacement
from alcmv_stream.results import Array

log = logging.getLogger(__name__)

_CACHE_VERSION = 3  # of the arrays that `_forward_arrays` gives
_MIN_USABLE_SHARE = 0.5  # of a model's sources; chosen, not fitted
_N_SEARCHED_FOLDERS = 3  # above a forward file, for its subject's; MNE's data sets have MEG/sample beside subjects


def read_lead_field(path: Path) -> LeadField:
    """The lead field in an MNE forward file."""
    nearby = path.absolute().parents[:_N_SEARCHED_FOLDERS]
    subjects_dirs = [place for folder in nearby for place in (folder, folder / "subjects")]
    return _lead_field(_cached_forward_arrays(path), str(path), None, subjects_dirs)


def forward_channels(path: Path) -> tuple[str, ...]:
    """The good EEG channels of an MNE forward file."""
    return tuple(_cached_forward_arrays(path)["channels"].tolist())


def lead_field_from_forward(forward: Any, subjects_dir: str | os.PathLike[str] | None = None) -> LeadField:
    """The EEG part of an `mne.Forward`, without its bad channels."""
    name = "the forward model"
    return _lead_field(_forward_arrays(forward, name), name, subjects_dir, [])


def read_source_space(path: Path) -> Any:
    """The `mne.SourceSpaces` of a forward file. Its vertices in use are the lead field's voxels, in order."""
    src = _read_forward(path)["src"]
    ends = np.cumsum([len(space["vertno"]) for space in src])
    for space, usable in zip(src, np.split(_cached_forward_arrays(path)["usable"], ends[:-1]), strict=True):
        space["inuse"][space["vertno"][~usable]] = 0
        space.update(vertno=space["vertno"][usable], nuse=int(usable.sum()))
    return src


def _read_forward(path: Path) -> Any:
    """The `mne.Forward` in a file."""
    import mne

    try:
        return mne.read_forward_solution(path, verbose="error")
    except Exception as error:  # MNE raises many kinds for a file that is something else
        raise InputError(
            f"{path} is not an MNE forward model ({error}). Save one with mne.write_forward_solution."
        ) from error


def _cached_forward_arrays(path: Path) -> dict[str, Array]:
    if not path.is_file():
        raise InputError(f"The forward model {path} does not exist. Check the path given with --forward.")
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return cached_arrays("forward", (_CACHE_VERSION, digest), lambda: _forward_arrays(_read_forward(path), str(path)))


def _forward_arrays(forward: Any, name: str) -> dict[str, Array]:
    """All that is needed of an `mne.Forward`, in its subject's MRI frame."""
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

    channels = [info["ch_names"][pick] for pick in picks]
    rows = [free["sol"]["row_names"].index(channel) for channel in channels]
    head_to_mri = np.linalg.inv(free["mri_head_t"]["trans"])
    in_head_frame = free["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_HEAD
    sources_to_mri = head_to_mri if in_head_frame else np.eye(4)
    gain = free["sol"]["data"][rows].astype(float).reshape(len(rows), -1, 3)
    positions_mm = 1000 * mne.transforms.apply_trans(sources_to_mri, free["source_rr"])
    electrodes_mm = 1000 * mne.transforms.apply_trans(head_to_mri, [info["chs"][pick]["loc"][:3] for pick in picks])
    usable = _usable_sources(name, channels, gain, positions_mm)
    has_positions = np.isfinite(electrodes_mm).all() and np.ptp(electrodes_mm, axis=0).all()
    arrays = {
        "channels": channels,
        "usable": usable,
        "gain": gain[:, usable] @ np.linalg.inv(sources_to_mri[:3, :3]),  # the dipoles' axes turn with the frame
        "positions_mm": positions_mm[usable],
        "electrodes_mm": electrodes_mm,
        "space": "head" if np.allclose(head_to_mri, np.eye(4)) else "mri",
        "subject": free["src"][0].get("subject_his_id") or "",
        "mri_file": str(free["src"][0].get("mri_volume_name") or free["src"][0].get("mri_file") or ""),
        "misplacement": cap_misplacement(channels, electrodes_mm, positions_mm[usable]) if has_positions else "",
    }
    return {key: np.asarray(value) for key, value in arrays.items()}


def _usable_sources(name: str, channels: list[str], gain: Array, positions_mm: Array) -> Array:
    """A mask of the sources whose gain is finite and not zero. MNE gives zero outside a sphere model's brain."""
    finite: Any = np.isfinite(gain).all(axis=2)
    broken_channels = [repr(channel) for channel, row in zip(channels, finite, strict=True) if not row.any()]
    if broken_channels:
        raise InputError(
            f"The gain of {', '.join(broken_channels[:8])} in {name} is NaN or infinite. Give each electrode a "
            "position and make the model again, or list those in its info['bads']."
        )
    usable = finite.all(axis=0) & gain.any(axis=(0, 2)) & np.isfinite(positions_mm).all(axis=1)
    if usable.mean() < _MIN_USABLE_SHARE:
        raise InputError(
            f"The gain of most sources in {name} is zero, NaN or infinite. Check that the source space lies inside "
            "the conductor, and make the model again."
        )
    return np.asarray(usable)


def _warn_of_left_out(name: str, sources: Array) -> None:
    if len(sources):
        log.warning(
            "Left out of %s, because their gain is zero, NaN or infinite: %d of its sources, from number %d. Nothing "
            "is found there. They probably lie outside the conductor's brain, or on a surface of it.",
            *(name, len(sources), sources[0]),
        )


def _lead_field(
    arrays: dict[str, Array], name: str, subjects_dir: str | os.PathLike[str] | None, nearby: list[Path]
) -> LeadField:
    warn_of_misplacement(name, str(arrays["misplacement"]))
    _warn_of_left_out(name, np.flatnonzero(~arrays["usable"]))
    subject = str(arrays["subject"])
    head = LeadField(
        channels=tuple(arrays["channels"].tolist()),
        gain=arrays["gain"],
        positions_mm=arrays["positions_mm"],
        regions=("unknown",) * len(arrays["positions_mm"]),
        electrodes_mm=arrays["electrodes_mm"],
        space=str(arrays["space"]),
        individual=subject != "fsaverage",
    )
    if not head.individual:
        return _in_mni(head, np.eye(4))
    if subjects_dir is not None:
        to_mni = _read_mni_transform(subject, Path(subjects_dir).expanduser())
        if to_mni is None:
            raise InputError(
                f"{subjects_dir} has no mri/transforms/talairach.xfm and mri/T1.mgz of the model's subject "
                f"{subject!r}. Give FreeSurfer's folder of subjects, or leave subjects_dir out."
            )
        return _in_mni(head, to_mni)
    if subject and head.space == "mri":
        for folder in _subjects_dirs(str(arrays["mri_file"]), nearby):
            if (to_mni := _read_mni_transform(subject, folder)) is not None:
                log.info("Positions are in MNI coordinates, by the transform in %s.", printable(str(folder / subject)))
                return _in_mni(head, to_mni)
        log.info("For names and MNI coordinates, set SUBJECTS_DIR to the folder that holds %r.", subject)
    return head


def _subjects_dirs(mri_file: str, nearby: list[Path]) -> list[Path]:
    """Where FreeSurfer's subjects may be: where MNE is told, where the model's MRI lay, and near the model."""
    import mne

    configured = mne.get_config("SUBJECTS_DIR")
    return [*([Path(configured).expanduser()] if configured else []), *Path(mri_file).parents[2:3], *nearby]


def _read_mni_transform(subject: str, subjects_dir: Path) -> Array | None:
    """The affine (4, 4) from a subject's surface coordinates to MNI305, in mm; or None if the folder has none."""
    import mne

    if not subject or not os.path.isfile(subjects_dir / subject / "mri" / "transforms" / "talairach.xfm"):  # noqa: PTH113
        return None
    try:
        affine = np.array(mne.read_talxfm(subject, subjects_dir, verbose="error")["trans"])
    except Exception as error:  # MNE raises many kinds for a damaged or missing file
        log.warning("The transform to MNI in %s cannot be read: %s", subjects_dir / subject, printable(str(error)))
        return None
    affine[:3, 3] *= 1000
    return affine


def _in_mni(head: LeadField, affine: Array) -> LeadField:
    """The voxels are only given other coordinates, so dipoles turn with the axes but keep their strength."""
    linear = affine[:3, :3]
    left, _, right = np.linalg.svd(linear)
    positions_mm = head.positions_mm @ linear.T + affine[:3, 3]
    return replace(
        head,
        gain=head.gain @ (left @ right).T,
        positions_mm=positions_mm,
        regions=load_atlas().regions(positions_mm),
        electrodes_mm=head.electrodes_mm @ linear.T + affine[:3, 3],
        space="mni",
    )
