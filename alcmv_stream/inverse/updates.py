"""What the inverse step hands on: `UpdateBatch` to writers and the wire, and a `Frame` to each later stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from alcmv_stream.inverse.noise import Baseline, NoiseModel
from alcmv_stream.results import Array, Source, Update

# The columns of a source's row. An empty row's VOXEL is -1. THRESHOLD, WARM and ARTIFACT are those of its update.
VOXEL, SCORE, SIGNIFICANT, RADIUS, ID, PARTNER, THRESHOLD, WARM, ARTIFACT, POSITION = range(10)
ORIENTATION = POSITION + 3
MOMENT = ORIENTATION + 3  # the first of cy samples of the time course


@dataclass(slots=True, eq=False)
class UpdateBatch:
    """Consecutive updates as one array. `Update` objects are slow to make, so they are built only when asked for."""

    times: list[float]
    source_rows: Array  # (n_updates, top, MOMENT + cy), with the columns above, strongest source first
    regions: Sequence[str]  # the name of each voxel
    maps: dict[int, Array]  # the `activity` of those updates that have one, by their index
    built_updates: list[Update]  # the first updates, as far as they were asked for. Stages add to these.

    @property
    def warm(self) -> Array:
        return self.source_rows[:, 0, WARM] > 0

    @property
    def artifact(self) -> Array:
        return self.source_rows[:, 0, ARTIFACT] > 0

    @property
    def threshold(self) -> Array:
        return self.source_rows[:, 0, THRESHOLD]

    @property
    def has_sources(self) -> Array:
        return self.source_rows[:, 0, VOXEL] >= 0

    @property
    def has_significant(self) -> Array:
        return np.any(self.source_rows[:, :, SIGNIFICANT] > 0, axis=1)

    def updates(self, end: int | None = None) -> list[Update]:
        """Build the updates before `end`, or all of them, and give all that are built. Their arrays are views."""
        built = self.built_updates
        start = len(built)
        _, top, width = self.source_rows.shape
        rows = self.source_rows[start:end].reshape(-1, width)
        scalars = rows[:, :POSITION].tolist()
        positions = rows[:, POSITION:ORIENTATION]
        orientations = rows[:, ORIENTATION:MOMENT]
        moments = rows[:, MOMENT:]
        for index, first_row in enumerate(range(0, len(rows), top), start):
            sources = []
            for i in range(first_row, first_row + top):
                voxel, score, significant, radius, source_id, partner, threshold, warm, artifact = scalars[i]
                if voxel < 0:
                    break
                voxel = int(voxel)
                sources.append(
                    Source(
                        voxel,
                        positions[i],
                        self.regions[voxel],
                        score,
                        significant > 0,
                        orientations[i],
                        moments[i],
                        radius,
                        int(source_id),
                        int(partner),
                    )
                )
            built.append(Update(self.times[index], warm > 0, artifact > 0, threshold, sources, self.maps.get(index)))
        return built

    def without_first(self, n: int) -> "UpdateBatch":
        maps = {index - n: activity for index, activity in self.maps.items() if index >= n}
        return UpdateBatch(self.times[n:], self.source_rows[n:], self.regions, maps, self.built_updates[n:])


def concatenate_batches(batches: Sequence[UpdateBatch]) -> UpdateBatch:
    """Join one or more consecutive batches."""
    if len(batches) == 1:
        return batches[0]
    source_rows = np.concatenate([batch.source_rows for batch in batches])
    joined = UpdateBatch([], source_rows, batches[0].regions, {}, [])
    any_built = any(batch.built_updates for batch in batches)  # what stages added to them must not be lost
    for batch in batches:
        offset = len(joined.times)
        joined.maps |= {offset + index: activity for index, activity in batch.maps.items()}
        joined.times += batch.times
        if any_built:
            joined.built_updates += batch.updates()
    return joined


@dataclass(slots=True, eq=False)
class Frame:
    """One update's samples and window, for later stages. The arrays are reused: copy what you keep.

    Frames carry every sample exactly once, from the first sample on, even before the window is primed.
    """

    samples: Array  # (cy, n_channels), band-passed, volts, any reference; bad channels hold junk
    broadband: Array  # (cy, n_channels), the same before the band-pass: no offsets, spikes or mains
    guards: Array  # (2, cy, n_channels), the guard bands above and below the band
    usable: Array  # (cy,), False during an artifact that cannot be corrected
    after_gap: bool  # signal was lost since the previous frame
    silent: bool  # the input is dead
    noise: NoiseModel  # with the whitening that it and `covariance` are in
    covariance: Array | None  # (rank, rank), of the window's whitened samples, up to scale; None until primed
    scale: float  # that brings `covariance` to V²
    count: int  # of the samples in it
    baseline: Baseline | None  # None without one, and while it is being collected
    good: Array  # (n_channels,), the channels in use; a new array whenever they change
    muscle_uv: float  # the present amplitude of the EMG, over all channels
    eyes_uv: float  # the same of blinks and eye movements
    trusted: bool  # False while the samples do not fit the montage
    # (n_removed, n_channels): the scalp patterns that cleaning took out of the data; a new array whenever they change
    removed: Array | None = None


Stage = Callable[[Update, Frame], None]
"""Called once per update, in order. It may fill in the update's `regions`, `feedback` or `decision`."""
