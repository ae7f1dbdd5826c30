"""The public head model: the template under a cap, or the user's own MNE forward model."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from alcmv_stream._utils import limits
from alcmv_stream.errors import InputError, did_you_mean, printable
from alcmv_stream.forward.channel_names import match_channels
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.mne_forward import forward_channels, lead_field_from_forward, read_lead_field
from alcmv_stream.forward.montage import Montage, as_montage, montage_from_info, montage_names
from alcmv_stream.forward.positions import ElectrodePositions
from alcmv_stream.forward.template import template_lead_field
from alcmv_stream.settings import Settings

log = logging.getLogger(__name__)

_MAX_LISTED = 12  # channel names in a message


class HeadModel(LeadField):
    """A cap on a head: the lead field that every method localizes with.

    Make one with `HeadModel.template`, which needs no MRI, or with `HeadModel.from_forward`. It is immutable, and
    several engines can share it.

    Attributes
    ----------
    channels : tuple of str
        The electrodes. Their order is that of the columns which an `Engine` takes.
    gain : ndarray, shape (n_channels, n_voxels, 3)
        The potential of a unit dipole along each axis of `space`, in V per A·m.
    positions_mm : ndarray, shape (n_voxels, 3)
        The voxels' positions. A source's `voxel` is a row of this array.
    regions : tuple of str
        Each voxel's name in the Desikan-Killiany atlas, such as ``"precentral-lh"``, or ``"unknown"``.
    electrodes_mm : ndarray, shape (n_channels, 3)
        The electrodes' positions on the scalp.
    space : {"mni", "mri", "head"}
        The frame of the positions. The template is in ``"mni"``, as is a model whose subject's transform is found.
    digitized : bool
        Whether this is the template under positions that were measured on another head.
    individual : bool
        Whether this is a forward model of another head than fsaverage.
    n_voxels : int
        The number of voxels.

    Examples
    --------
    >>> head = HeadModel.template(["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"], grid=10)
    >>> head.gain.shape == (8, head.n_voxels, 3)
    True
    """

    @classmethod
    def template(cls, channels: Sequence[str] | Any, *, montage: Any = None, grid: float = 5.0) -> Self:
        """Put electrodes on the template head, a three-layer boundary-element model of fsaverage.

        It needs no MRI and no download. The result is cached on disk, so only the first call for a cap is slow.

        Parameters
        ----------
        channels : sequence of str, mne.Info or mne.channels.DigMontage
            The electrodes' names. Of an `Info`, or of a `Raw`, `Epochs` or `Evoked` that has one, the good EEG
            channels count, at their own positions. Of a `DigMontage`, all electrodes count.
        montage : str, path-like or mne.channels.DigMontage, optional
            A cap that MNE knows, such as ``"biosemi64"``, a file of positions, or digitized positions. Without any
            positions, the names must be those of the 10-05 system.
        grid : float, default 5.0
            The distance between voxels, in mm.

        Returns
        -------
        HeadModel
            The head, in MNI coordinates, with its channels in the given order.

        Raises
        ------
        InputError
            If an electrode has no position or appears twice, if there are too few or too many, if the positions
            do not fit a head, or if `grid` is out of range.

        Examples
        --------
        >>> head = HeadModel.template(raw.info)  # doctest: +SKIP
        >>> head = HeadModel.template(raw.ch_names, montage="biosemi128", grid=8)  # doctest: +SKIP
        """
        montage = as_montage(montage)
        if hasattr(channels, "get_channel_types"):  # an Info, or a Raw, Epochs or Evoked that has one
            channels, montage = _usable_electrodes(getattr(channels, "info", channels), montage)
        elif hasattr(channels, "get_positions") and montage is None:
            montage = as_montage(channels)
            channels = montage_names(montage)
        _check_names(channels)
        return cls(**vars(template_lead_field(channels, montage, grid)))

    @classmethod
    def from_forward(cls, forward: Any, *, subjects_dir: str | os.PathLike[str] | None = None) -> Self:
        """Take a head from an MNE forward model.

        Parameters
        ----------
        forward : mne.Forward
            A model with EEG channels and three orientations per source, on a volume or a surface.
        subjects_dir : path-like, optional
            FreeSurfer's folder of subjects. By default, MNE's ``SUBJECTS_DIR``, or where the model's MRI lay.

        Returns
        -------
        HeadModel
            Its EEG channels in its order, without those that it marks as bad. Sources whose gain is zero or NaN are
            left out, with a warning. If the subject's ``talairach.xfm`` is found, positions are in MNI coordinates and
            have names. Otherwise they are in the subject's MRI frame, or in the head frame if the model has no
            transform.

        Raises
        ------
        InputError
            If it is no `mne.Forward`, has no EEG, has fixed orientations, or is too large.

        Examples
        --------
        >>> head = HeadModel.from_forward(mne.read_forward_solution("anna-fwd.fif"))  # doctest: +SKIP
        """
        return cls(**vars(lead_field_from_forward(forward, subjects_dir)))

    def pick(self, channels: Sequence[str]) -> Self:
        """Keep only some electrodes.

        Parameters
        ----------
        channels : sequence of str
            The electrodes to keep, in the order wanted. Other spellings match, such as ``"EEG T5-REF"`` for P7.

        Returns
        -------
        HeadModel
            A new head with the same voxels, whose `channels` are spelt as given.

        Raises
        ------
        InputError
            If an electrode is not in this head or appears twice, or if too few are left.

        Examples
        --------
        >>> fewer = head.pick([name for name in head.channels if name != "T7"])  # doctest: +SKIP
        """
        _check_names(channels)
        picks = []
        for name, found in zip(channels, match_channels(channels, self.channels), strict=True):
            if found is None:
                hint = did_you_mean(name, self.channels) or " Leave it out with --pick."
                raise InputError(f"The head model has no electrode {name!r}.{hint}")
            picks.append(self.channels.index(found))
        return replace(self, channels=tuple(channels), gain=self.gain[picks], electrodes_mm=self.electrodes_mm[picks])


def head_from_settings(names: Sequence[str], settings: Settings, points: ElectrodePositions | None = None) -> HeadModel:
    """The head that the settings ask for, under these electrodes. `points` are the recording's own positions."""
    if settings.forward:
        head = HeadModel(**vars(read_lead_field(settings.forward))).pick(names)
        _warn_of_spheres(head, settings)
        return head
    return HeadModel.template(names, montage=settings.montage or points, grid=settings.grid)


def known_electrodes(settings: Settings) -> Sequence[str]:
    """The electrodes that the head of these settings has a position for."""
    if settings.forward:
        return forward_channels(settings.forward)
    return montage_names(settings.montage)


def _warn_of_spheres(head: LeadField, settings: Settings) -> None:
    """The same model is in the MRI's frame where its subject's folder is not found, so a sphere may be meant there."""
    spheres = [repr(region.name) for region in settings.regions if region.mni_mm]
    if spheres and head.individual and head.space == "mni":
        log.warning(
            "The centre of %s is read in MNI coordinates, as are all positions of this head. If it is in the "
            "subject's MRI frame, convert it with mne.read_talxfm.",
            ", ".join(spheres),
        )


def _usable_electrodes(info: Any, montage: Montage) -> tuple[list[str], Montage]:
    """The good EEG channels of an `Info` that have a position, and their montage. The others are named."""
    names, montage = montage_from_info(info, montage)
    kinds = zip(info["ch_names"], info.get_channel_types(), strict=True)
    unplaced = [name for name, kind in kinds if kind == "eeg" and name not in (*names, *info["bads"])]
    ellipsis = ", ..." if len(unplaced) > _MAX_LISTED else ""
    listed = printable(", ".join(unplaced[:_MAX_LISTED]) + ellipsis)
    if len(names) < limits.MIN_ELECTRODES:
        cause = f" There is no position for {listed}." if unplaced else ""
        raise InputError(
            f"The Info has {len(names)} good EEG channels with a known position, but {limits.MIN_ELECTRODES} are "
            f"needed.{cause} Call set_montage, give montage=, or "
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
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise InputError(f"Each electrode may appear once, but {', '.join(map(repr, repeated))} came again.")
