"""Every message as a plain dict, for ZeroMQ and .jsonl alike. `wire.Numbering` adds `v` and `seq`.

Numbers are cast, so that a field has one type whatever the caller passed. `docs/messages.md` lists them.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from alcmv_stream import __version__
from alcmv_stream.service.wire import VERSION, replace_non_finite

if TYPE_CHECKING:
    from alcmv_stream.engine.pipeline import Pipeline
    from alcmv_stream.forward.leadfield import LeadField
    from alcmv_stream.inverse.updates import UpdateBatch
    from alcmv_stream.io.stream import Marker
    from alcmv_stream.results import Connectivity, Decision, Feedback, RegionSignal, Trigger, Update

Fields = dict[str, Any]
PERCENTILES = (50, 95, 99)  # of the latency, in `status`


def meta(engine: "Pipeline", stream: str) -> Fields:
    settings = engine.settings.model_dump(mode="json", exclude_none=True)
    if "baseline" in settings:  # seconds or a file
        settings["baseline"] = str(settings["baseline"])
    return {
        "stream": stream,
        "sfreq": float(engine.sfreq),
        "cy": int(engine.cy),
        "channels": list(engine.channels),
        "n_voxels": engine.head.n_voxels,
        "method": engine.settings.method,
        "space": engine.head.space,
        "settings": settings,
        "release": __version__,
    }


def sources(update: "Update", t_sent: float) -> Fields:
    return {
        "t": float(update.t),
        "t_sent": float(t_sent),
        "warm": bool(update.warm),
        "artifact": bool(update.artifact),
        "threshold": float(update.threshold),
        "sources": [
            {
                "voxel": int(source.voxel),
                "mni_mm": source.mni_mm.tolist(),
                "region": source.region,
                "score": float(source.score),
                "significant": bool(source.significant),
                "radius_mm": float(source.radius_mm),
                "orientation": source.orientation.tolist(),
                "moment_nam": source.moment_nam.tolist(),
                "id": int(source.id),
                "partner": int(source.partner),
            }
            for source in update.sources
        ],
    }


def sources_from_batch() -> Callable[["UpdateBatch", int, int, float], Fields]:
    """A function `(batch, index, seq, t_sent)` that gives what `sources` does for that update, with `v` and `seq`.

    Subscribers wait for this message, so it is made from the batch's rows, without `Update` objects in between.
    """
    # Imported here, once: the module loads numba, and the service reports its status before it has that.
    from alcmv_stream.inverse.updates import (
        ARTIFACT,
        ID,
        MOMENT,
        ORIENTATION,
        PARTNER,
        POSITION,
        RADIUS,
        SCORE,
        SIGNIFICANT,
        THRESHOLD,
        VOXEL,
        WARM,
    )  # fmt: skip

    position = slice(POSITION, POSITION + 3)
    orientation = slice(ORIENTATION, ORIENTATION + 3)
    moment = slice(MOMENT, None)

    def message(batch: "UpdateBatch", index: int, seq: int, t_sent: float) -> Fields:
        rows = batch.source_rows[index].tolist()
        regions = batch.regions
        found = []
        for row in rows:
            voxel = int(row[VOXEL])
            if voxel < 0:
                break
            found.append(
                {
                    "voxel": voxel,
                    "mni_mm": row[position],
                    "region": regions[voxel],
                    "score": row[SCORE],
                    "significant": row[SIGNIFICANT] > 0,
                    "radius_mm": row[RADIUS],
                    "orientation": row[orientation],
                    "moment_nam": row[moment],
                    "id": int(row[ID]),
                    "partner": int(row[PARTNER]),
                }
            )
        first = rows[0]
        return {
            "v": VERSION,
            "seq": seq,
            "t": batch.times[index],
            "t_sent": t_sent,
            "warm": first[WARM] > 0,
            "artifact": first[ARTIFACT] > 0,
            "threshold": first[THRESHOLD],
            "sources": found,
        }

    return message


def of_update(update: "Update", t_sent: float) -> list[tuple[str, Fields]]:
    """The topic and the fields of each message that one update gives."""
    return [("sources", sources(update, t_sent)), *stage_messages(update)]


def stage_messages(update: "Update") -> list[tuple[str, Fields]]:
    """The messages that follow an update's `sources`: the trigger first, since it has a deadline."""
    messages: list[tuple[str, Fields]] = []
    if update.trigger is not None:
        messages.append(("trigger", trigger(update.trigger)))
    if update.regions is not None:
        messages.append(("regions", {"t": float(update.t), "regions": [_region(each) for each in update.regions]}))
    if update.feedback is not None:
        messages.append(("feedback", feedback(update.t, update.feedback)))
    if update.decision is not None:
        messages.append(("decision", _decision(update.decision)))
    if update.connectivity is not None:
        messages.append(("connectivity", _connectivity(update.connectivity)))
    return messages


def _region(region: "RegionSignal") -> Fields:
    return {
        "name": region.name,
        "power": float(region.power),
        "moment_nam": region.moment_nam.tolist(),
        "envelope_nam": float(region.envelope_nam),
        "phase_deg": float(region.phase_deg),
        "phase_sd_deg": float(region.phase_sd_deg),
    }


def trigger(event: "Trigger") -> Fields:
    return {"t": float(event.t), "region": event.region, "phase_deg": float(event.phase_deg)}


def _connectivity(result: "Connectivity") -> Fields:
    return {"t": float(result.t), "regions": list(result.regions), "coupling": result.coupling.tolist()}


def _decision(decision: "Decision") -> Fields:
    return {
        "t": float(decision.t),
        "label": decision.label,
        "probabilities": {label: float(probability) for label, probability in decision.probabilities.items()},
        "artifact": bool(decision.artifact),
        "sure": bool(decision.sure),
    }


def feedback(t: float, result: "Feedback") -> Fields:
    return {
        "t": float(t),
        "value": float(result.value),
        "threshold": float(result.threshold),
        "reward": bool(result.reward),
    }


def marker(event: "Marker") -> Fields:
    return {"t": float(event.t), "label": event.label}


def status(
    state: str,
    t: float,
    engine: "Pipeline | None" = None,
    *,
    stream: str = "",
    gaps: int = 0,
    dropped_samples: int = 0,
    measured_sfreq: float = 0.0,
    latency_ms: Sequence[float] = (0.0, 0.0, 0.0),
    warnings: Iterable[str] = (),
) -> Fields:
    """`latency_ms` holds the `PERCENTILES`."""
    muscle_uv, eyes_uv = engine.amplitudes_uv if engine else (0.0, 0.0)
    return {
        "t": float(t),
        "state": state,
        "stream": stream,
        "bad_channels": list(engine.bad_channels) if engine else [],
        "electrodes": _electrodes(engine) if engine else [],
        "muscle_uv": replace_non_finite(muscle_uv),
        "eyes_uv": replace_non_finite(eyes_uv),
        "gaps": int(gaps),
        "dropped_samples": int(dropped_samples),
        "measured_sfreq": float(measured_sfreq),
        "latency_ms": {f"p{rank}": float(ms) for rank, ms in zip(PERCENTILES, latency_ms, strict=True)},
        "warnings": list(warnings),
    }


def _electrodes(engine: "Pipeline") -> list[Fields]:
    positions = engine.head.electrodes_mm.tolist()
    return [
        {
            "name": name,
            "state": quality.state,
            "rms_uv": replace_non_finite(float(quality.rms_uv)),
            "mains_uv": replace_non_finite(float(quality.mains_uv)),
            "mni_mm": position,
        }
        for name, quality, position in zip(engine.head.channels, engine.quality, positions, strict=True)
    ]


def grid(head: "LeadField") -> Fields:
    names = sorted(set(head.regions))
    index = {name: i for i, name in enumerate(names)}
    return {
        "space": head.space,
        "positions_mm": head.positions_mm.astype("<f4").tobytes(),
        "regions": names,
        "region_index": np.array([index[name] for name in head.regions], "<u2").tobytes(),
    }


def activity_map(update: "Update") -> Fields:
    """A voxel's score is its level times `max` / 255. The update must have its `activity`."""
    assert update.activity is not None
    scores = np.where(np.isfinite(update.activity), update.activity, 0).clip(0)
    peak = float(scores.max())
    levels = np.rint(scores / (peak or 1) * 255).astype(np.uint8)
    return {"t": float(update.t), "max": peak, "threshold": float(update.threshold), "levels": levels.tobytes()}


def truth(t: float, head: "LeadField", voxel: int, since: float) -> Fields:
    """Where the demo's source really is."""
    place = {"mni_mm": head.positions_mm[voxel].tolist(), "region": head.regions[voxel]}
    return {"t": float(t), "since": float(since), "sources": [place]}
