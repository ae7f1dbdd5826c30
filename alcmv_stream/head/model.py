"""The public head model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

from alcmv_stream import limits
from alcmv_stream.errors import InputError, did_you_mean
from alcmv_stream.head import forward as own
from alcmv_stream.head import template
from alcmv_stream.head.montage import montage_names
from alcmv_stream.head.names import match
from alcmv_stream.numerics.leadfield import LeadField
from alcmv_stream.settings.model import Settings


class HeadModel(LeadField):
    """A cap on a head. Its `channels` give the order of the columns that an `Engine` takes."""

    @classmethod
    def template(cls, channels: Sequence[str], *, montage: str | Path | None = None, grid: float = 5.0) -> Self:
        """The template head under these electrodes. It needs no MRI and no download, and is cached.

        `montage` names a cap that MNE knows or a file of positions; without it, `channels` are 10-05
        names. `grid` is the voxel spacing in mm.
        """
        _check_names(channels)
        return cls(**vars(template.build(channels, None if montage is None else str(montage), grid)))

    @classmethod
    def from_forward(cls, forward: Any) -> Self:
        """The EEG channels of an `mne.Forward`, in its order, without those that it marks as bad."""
        return cls(**vars(own.lead_field(forward)))

    def pick(self, channels: Sequence[str]) -> Self:
        """The same head under only these electrodes, in this order."""
        _check_names(channels)
        rows = []
        for name, found in zip(channels, match(channels, self.channels), strict=True):
            if found is None:
                hint = did_you_mean(name, self.channels) or " Leave it out with --pick."
                raise InputError(f"The head model has no electrode {name!r}.{hint}")
            rows.append(self.channels.index(found))
        return replace(self, channels=tuple(channels), gain=self.gain[rows], electrodes_mm=self.electrodes_mm[rows])


def head_for(names: Sequence[str], settings: Settings) -> HeadModel:
    """The head that the settings ask for, under these electrodes."""
    if settings.forward:
        return HeadModel(**vars(own.open_lead_field(settings.forward))).pick(names)
    return HeadModel.template(names, montage=settings.montage, grid=settings.grid)


def known_names(settings: Settings) -> Sequence[str]:
    """The electrodes that the head can place."""
    if settings.forward:
        return own.open_lead_field(settings.forward).channels
    return montage_names(settings.montage)


def _check_names(channels: Sequence[str]) -> None:
    if isinstance(channels, str):
        raise InputError(f"Expected a list of electrode names, but got the one string {channels!r}.")
    limits.check_head(len(channels), 1)
    names = list(channels)
    twice = sorted({name for name in names if names.count(name) > 1})
    if twice:
        raise InputError(f"Each electrode may appear once, but {', '.join(map(repr, twice))} came again.")
