"""Steering a running service from its live view: the band, the baseline, the recording and more regions.

Each command checks and builds all that it needs before it changes anything, so a refusal leaves the service as it was.
"""

import copy
import json
import logging
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field, ValidationError
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.io.recorder import XdfRecorder
from alcmv_stream.io.stream import SETTINGS_MARKER, Marker
from alcmv_stream.results import Array, Update
from alcmv_stream.service.control import ClientRole, ControlServer, Fields, ServiceExtension
from alcmv_stream.service.loop import Service
from alcmv_stream.service.wire import TOPICS
from alcmv_stream.settings import Region, Settings, explain_validation_error
from alcmv_stream.viewer.launch import EEG_TOPIC

if TYPE_CHECKING:
    from alcmv_stream.engine.pipeline import Pipeline
    from alcmv_stream.engine.session import Session
    from alcmv_stream.inverse.updates import Frame

log = logging.getLogger(__name__)

OPERATOR = "operator"  # the control role of the live view
OPERATOR_ROLE = ClientRole(topics=(*TOPICS, EEG_TOPIC))

# Chosen, not fitted
MAX_ADDED_REGIONS = 6  # each adds to the time that an update takes
_SHOW_INTERVAL_S = 0.25

_FILE_NAME = re.compile(r"\w[\w .,()+=@-]{0,99}")  # no folders, and nothing that Windows refuses
_WINDOWS_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d) *(\..*)?", re.IGNORECASE)
_Position = Annotated[list[Annotated[float, Field(ge=-1000, le=1000)]], Field(min_length=3, max_length=3)]


class AddedRegion:
    """The stage of a region that was added to a running engine. It comes last in `Update.regions`.

    It has a beamformer of its own, so that the other regions, the feedback and the triggers go on undisturbed.
    """

    def __init__(self, engine: "Pipeline", region: Region) -> None:
        from alcmv_stream.engine.stages import find_regions, region_stages

        alone = copy.copy(engine)
        only_this = {"regions": (region,), "feedback": None, "trigger": None, "connectivity": False}
        alone.settings = engine.settings.model_copy(update=only_this)
        alone.stages = region_stages(alone)
        stage = find_regions(alone)
        assert stage is not None
        self.region = region
        self.rois = stage.rois
        self._stage = stage

    @property
    def filters(self) -> Array:
        return self._stage.filters

    def __call__(self, update: Update, frame: "Frame") -> None:
        earlier = update.regions or []
        self._stage(update, frame)
        update.regions = earlier + (update.regions or [])


class _ConnectivityOfAll:
    """The last stage while regions are added: the coupling of all regions, in place of that of the configured ones."""

    def __init__(self, engine: "Pipeline") -> None:
        from alcmv_stream.source_signals.connectivity import ConnectivityStage

        names = [region.name for region in engine.settings.regions]
        self._stage = ConnectivityStage(names, engine.settings.band, engine.sfreq, engine.cy)

    def __call__(self, update: Update, frame: "Frame") -> None:
        update.connectivity = None
        self._stage(update, frame)


class Steering(ServiceExtension):
    """The operator's commands. The page is shown their state as the topic `steering`.

    Recordings go into `folder`. A new band needs a new engine, and `restart_obstacle` gives the reason why there
    cannot be one now, or None. `unsaved` names the settings that a saved file leaves out.
    """

    def __init__(
        self,
        service: Service,
        control: ControlServer,
        folder: Path,
        restart_obstacle: Callable[[], str | None],
        unsaved: frozenset[str] = frozenset(),
    ) -> None:
        self.recording_failed = False
        self._service = service
        self._control = control
        self._folder = folder
        self._restart_obstacle = restart_obstacle
        self._unsaved = unsaved
        self._attached: Session | None = None
        self._added: list[AddedRegion] = []
        self._closers: list[threading.Thread] = []
        self._shown: Fields = {}
        self._show_due = 0.0
        commands: list[Callable[..., Fields | None]] = [
            self.set_band,
            self.take_baseline,
            self.drop_baseline,
            self.start_recording,
            self.stop_recording,
            self.follow_region,
            self.drop_region,
            self.settings_file,
        ]
        for command in commands:
            control.on(OPERATOR, command.__name__, command)

    def set_band(self, band: str | list[float]) -> None:
        """Go on in another band, given by its name or its edges. The window fills anew."""
        settings = self._session.engine.settings
        edges = _validated(settings, band=band).band
        if edges == settings.band:
            return
        if settings.baseline is not None:
            raise InputError("The baseline holds only for the present band. Drop it first, then take a new one.")
        self._restart(band=edges)
        self._note(band=edges)

    def take_baseline(self, seconds: float) -> None:
        """Measure activity against the next seconds, in place of any baseline that there is."""
        if self._service.state != "running":
            raise InputError("A baseline needs EEG, and none is arriving. Wait until the service is live.")
        self._set_baseline(seconds)

    def drop_baseline(self) -> None:
        if self._session.engine.settings.baseline is None:
            raise InputError("There is no baseline to drop.")
        self._set_baseline(None)

    def start_recording(self, name: str = "") -> Fields:
        """Record to a new file of this name, or to one that is named for the time."""
        from alcmv_stream.engine.config import with_absolute_paths

        session = self._session
        if self._service.recorder:
            raise InputError(f"{self._service.recorder.path.name} is being recorded. Stop that recording first.")
        path = self._recording_path(name.strip())
        settings = with_absolute_paths(session.engine.settings)
        if isinstance(settings.baseline, float):  # those seconds are not the first of this file
            settings = settings.model_copy(update={"baseline": None})
        recorder = XdfRecorder(path, settings)
        recorder.begin(session.header)
        self._service.recorder = recorder
        log.info("Recording to %s.", path)
        return {"file": str(path)}

    def stop_recording(self) -> Fields:
        recorder = self._service.recorder
        if recorder is None:
            raise InputError("Nothing is being recorded.")
        self._service.recorder = None

        def close() -> None:
            recorder.close()
            self.recording_failed |= recorder.warning is not None

        # Closing waits for the disk, which no update should.
        closer = threading.Thread(target=close, name="recorder")
        closer.start()
        self._closers.append(closer)
        log.info("Stopped recording to %s.", recorder.path)
        return {"file": str(recorder.path)}

    def follow_region(self, mni_mm: _Position) -> Fields:
        """Follow a sphere around this position. Within a sphere that was added before, that one is given."""
        engine = self._session.engine
        for stage in self._added:
            if np.linalg.norm(np.subtract(stage.region.mni_mm or (), mni_mm)) < stage.region.radius / 2:
                return {"name": stage.region.name, "mni_mm": stage.region.mni_mm}
        if len(self._added) >= MAX_ADDED_REGIONS:
            raise InputError(f"{MAX_ADDED_REGIONS} regions were added, which is the limit. Stop following one.")
        x, y, z = (round(mm) for mm in mni_mm)
        nearest = int(np.argmin(np.linalg.norm(engine.head.positions_mm - (x, y, z), axis=1)))
        code = engine.head.regions[nearest]
        region = Region(name=f"{'' if code == 'unknown' else code + '@'}{x},{y},{z}", mni_mm=(x, y, z))
        self._add_region(engine, region)
        self._service.announce()
        self._note(add_region=region.model_dump(include={"name", "mni_mm", "radius"}))
        return {"name": region.name, "mni_mm": region.mni_mm}

    def drop_region(self, name: str) -> None:
        engine = self._session.engine
        stage = next((stage for stage in self._added if stage.region.name == name), None)
        if stage is None:
            raise InputError("Only a region that was added here can be dropped: programs may rely on the others.")
        self._added.remove(stage)
        regions = tuple(region for region in engine.settings.regions if region.name != name)
        engine.settings = engine.settings.model_copy(update={"regions": regions})
        self._install_stages(engine)
        self._service.announce()
        self._note(drop_region=name)

    def settings_file(self) -> Fields:
        """The settings in force, as the text of a file for --config."""
        from alcmv_stream.engine.config import with_absolute_paths

        settings = with_absolute_paths(self._attached.engine.settings if self._attached else self._service.settings)
        values = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True, exclude=set(self._unsaved))
        return {"text": "\n".join(_toml_lines({"version": settings.version} | values)) + "\n"}

    def on_attach(self, session: "Session") -> None:
        if session is self._attached:
            return
        self._attached = session
        regions = [stage.region for stage in self._added]
        self._added = []
        for region in regions:
            try:
                self._add_region(session.engine, region)
            except InputError as error:
                log.warning("The region %r is no longer followed. %s", region.name, error)
                self._note(drop_region=region.name)

    def on_tick(self, now: float) -> None:
        if now < self._show_due:
            return
        self._show_due = now + _SHOW_INTERVAL_S
        state = self._state()
        if state != self._shown:
            self._shown = state
            self._control.show(OPERATOR, "steering", state)

    def close(self) -> None:
        """Finish every recording."""
        if self._service.recorder:
            self._service.recorder.close()
        for closer in self._closers:
            closer.join()

    @property
    def _session(self) -> "Session":
        if self._attached is None:
            raise InputError("There is no EEG stream yet. Start the amplifier, and wait until the service is live.")
        return self._attached

    def _state(self) -> Fields:
        engine = self._attached.engine if self._attached else None
        settings = engine.settings if engine else self._service.settings
        baseline = "taken" if engine and engine.baseline else "collecting"
        recorder = self._service.recorder
        return {
            "band": settings.band,
            "baseline": "none" if settings.baseline is None else baseline,
            "recording": recorder.path.name if recorder else "",
            "recording_failed": bool(recorder and recorder.warning),
            "added": [stage.region.name for stage in self._added],
        }

    def _note(self, **change: Any) -> None:
        """Publish and record a change, as a marker."""
        text = json.dumps(change, ensure_ascii=False)
        self._service.mark(Marker(local_clock(), SETTINGS_MARKER + text))
        log.info("Changed from the live view: %s", text)

    def _restart(self, **changes: Any) -> None:
        """Go on with a new engine, for the same stream."""
        if reason := self._restart_obstacle():
            raise InputError(reason)
        session = self._session
        configured = self._service.settings.regions
        successor = session.with_settings(session.engine.settings.model_copy(update=changes | {"regions": configured}))
        self._service.settings = self._service.settings.model_copy(update=changes)
        self._service.use_session(successor)

    def _set_baseline(self, seconds: float | None) -> None:
        engine = self._session.engine
        _validated(engine.settings, baseline=seconds)
        if engine.settings.feedback:  # a protocol's thresholds rest on the baseline, so they start again too
            self._restart(baseline=seconds)
        else:
            engine.set_baseline(seconds)
            self._service.settings = self._service.settings.model_copy(update={"baseline": seconds})
            self._service.announce()
        self._note(baseline=seconds)

    def _add_region(self, engine: "Pipeline", region: Region) -> None:
        settings = engine.settings
        changes: Fields = {"regions": (*settings.regions, region)}
        for key, table in (("feedback", settings.feedback), ("trigger", settings.trigger)):
            if table:  # "the only region" needs its name from now on
                changes[key] = table.model_copy(update={"region": table.followed(settings.regions).name})
        settings = settings.model_copy(update=changes)
        _validated(settings)
        stage = AddedRegion(engine, region)
        engine.settings = settings
        self._added.append(stage)
        self._install_stages(engine)

    def _install_stages(self, engine: "Pipeline") -> None:
        stages = [stage for stage in engine.stages if not isinstance(stage, AddedRegion | _ConnectivityOfAll)]
        stages += self._added
        if self._added and engine.settings.connectivity:
            stages.append(_ConnectivityOfAll(engine))
        engine.stages = stages

    def _recording_path(self, name: str) -> Path:
        name = name or f"eeg-{time.strftime('%Y-%m-%d-%H%M%S')}"
        if not _FILE_NAME.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
            raise InputError(f"Give a plain file name, such as rest-1. The file is made in {self._folder}.")
        path = self._folder / (name if name.lower().endswith(".xdf") else f"{name}.xdf")
        if path.exists():
            raise InputError(f"{path} already exists. Give another name.")
        return path


def _validated(settings: Settings, **changes: Any) -> Settings:
    """The settings with these changes, or an `InputError` if they do not fit together."""
    try:
        return Settings.model_validate(settings.model_dump(exclude_none=True) | changes)
    except ValidationError as error:
        raise InputError(explain_validation_error(error)) from error


def _toml_lines(values: Mapping[str, Any]) -> Iterator[str]:
    """Settings as TOML. Their numbers, texts and lists are written as in JSON."""
    tables = []
    for key, value in values.items():
        if isinstance(value, dict):
            tables.append((f"[{key}]", value))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            tables += [(f"[[{key}]]", table) for table in value]
        else:
            yield f"{key} = {json.dumps(value, ensure_ascii=False)}"
    for heading, table in tables:
        yield f"\n{heading}"
        yield from _toml_lines(table)
