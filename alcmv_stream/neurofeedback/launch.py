"""Putting a visit together: its files, its pages, the service, and the demo's simulated trainee."""

import argparse
import logging
import shutil
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from alcmv_stream import __version__
from alcmv_stream.errors import InputError
from alcmv_stream.forward.atlas import region_voxels
from alcmv_stream.forward.head_model import HeadModel
from alcmv_stream.io.recorder import XdfRecorder
from alcmv_stream.io.stream import Marker
from alcmv_stream.neurofeedback.controller import PRACTITIONER, TRAINEE, VisitController
from alcmv_stream.neurofeedback.history import write_reports
from alcmv_stream.neurofeedback.record import EEG_FILE, RecordWriter, make_visit_folder
from alcmv_stream.neurofeedback.sham import load_sham
from alcmv_stream.neurofeedback.visit import Visit
from alcmv_stream.results import Update
from alcmv_stream.service.control import ClientRole, ControlServer, ServiceExtension
from alcmv_stream.service.demo import DEMO_CHANNELS, DEMO_SFREQ, simulated_amplifier
from alcmv_stream.service.loop import Service
from alcmv_stream.service.outputs import ValueOutputs
from alcmv_stream.service.publisher import Publisher
from alcmv_stream.service.startup import check_files
from alcmv_stream.settings import Settings
from alcmv_stream.simulation.person import SimulatedTrainee
from alcmv_stream.viewer.launch import announce_page

log = logging.getLogger(__name__)

_ROLES = {PRACTITIONER: ClientRole("practitioner.html", ("status", "eeg")), TRAINEE: ClientRole("trainee.html")}
_ASSETS = Path(__file__).parent / "assets"
_AMPLIFIER_SETTINGS = ("preset", "labels", "pick", "unit", "sfreq", "montage", "forward")


class VisitPlan(NamedTuple):
    person: str
    folder: Path  # the person's
    protocol: str  # its name
    settings: Settings
    demo: bool


def run_visit(
    plan: VisitPlan, args: argparse.Namespace, publisher: Publisher, outputs: ValueOutputs, reach: str
) -> bool:
    """Run a visit until the practitioner finishes it, and return whether its record is whole."""
    if plan.demo:
        plan = plan._replace(settings=demo_settings(plan.settings, f"alcmv-trainee-{uuid.uuid4().hex[:4]}"))
    settings = plan.settings
    check_files(settings)
    if settings.feedback and settings.feedback.sham:
        load_sham(settings.feedback.sham, settings)  # a faulty one is refused before any file is made
    with ExitStack() as stack:
        control = stack.enter_context(ControlServer(_ROLES))
        stack.enter_context(control.pages(args, publisher.address, assets=_ASSETS, public=False))
        service = Service(settings, publisher, outputs, reach)
        files = stack.enter_context(closing(VisitFiles(plan, service.mark)))
        service.recorder = files.recorder

        def conclude() -> dict[str, Any]:
            service.recorder = None
            return files.conclude()

        controller = VisitController(service, control, files.visit, conclude)
        service.extensions += [control, controller]
        controller.introduce(plan.person, plan.protocol)
        announce_page(args, control.url(PRACTITIONER), "The practitioner's page")
        log.info("The trainee's page is at %s", control.url(TRAINEE))
        log.info("Publishing on %s. Ctrl-C ends the visit, and keeps its record.", publisher.bound)
        if plan.demo:
            stack.enter_context(simulated_trainee(settings, service, files.visit))
        service.run(args.duration)
    return not files.fault


class VisitFiles:
    """The folder of one visit, from its start to its reports, and the `Visit` that fills it.

    `mark` gets the visit's cues, and must pass them to `recorder` along with the EEG.
    """

    def __init__(self, plan: VisitPlan, mark: Callable[[Marker], None]) -> None:
        started = datetime.now().astimezone()
        header = {
            "person": plan.person,
            "started": started.isoformat(timespec="seconds"),
            "protocol": plan.protocol,
            "software": __version__,
            "demo": plan.demo,
            "settings": plan.settings.model_dump(mode="json", exclude_none=True),
        }
        self._plan = plan
        self.folder = make_visit_folder(plan.folder, started)
        self.recorder = XdfRecorder(self.folder / EEG_FILE, plan.settings, visit=True)
        self._writer = RecordWriter(self.folder, header)
        self.visit = Visit(plan.settings, self._writer, mark)

    @property
    def fault(self) -> str | None:
        """Why the record is incomplete, if it is."""
        return self.recorder.warning or self._writer.warning

    def conclude(self) -> dict[str, Any]:
        """End the recording, write the reports, and return them for the practitioner's page. It may be repeated."""
        self.recorder.close()
        self._writer.flush()
        reports = {}
        try:
            reports = write_reports(self._plan.person, self._plan.folder, self.folder)
        except InputError as error:  # such as a drive that was pulled out
            log.error("%s", error)
        return {
            "folder": str(self.folder),
            "fault": self.fault,
            "visit": reports.get(self.folder / "report.html"),
            "visits": reports.get(self._plan.folder / "visits.html"),
        }

    def close(self) -> None:
        self.visit.stop("interruption")
        self._writer.close()
        self.recorder.close()
        if self.visit.trainer is None:  # no stream was ever attached, so there is nothing to keep
            shutil.rmtree(self.folder, ignore_errors=True)
        elif self.conclude()["visit"]:
            log.info("The visit's report is %s", self.folder / "report.html")
            log.info("The report across visits is %s", self._plan.folder / "visits.html")


def demo_settings(settings: Settings, stream: str) -> Settings:
    """The settings with the simulated amplifier in place of whatever they said of a real one."""
    return settings.model_copy(update=dict.fromkeys(_AMPLIFIER_SETTINGS) | {"stream": stream})


@contextmanager
def simulated_trainee(settings: Settings, service: Service, visit: Visit) -> Iterator[None]:
    """Stream a simulated trainee over LSL, so that their EEG takes the same path as a real person's."""
    assert settings.stream is not None
    head = HeadModel.template(DEMO_CHANNELS, grid=settings.grid)
    voxels = region_voxels(visit.protocol.followed(settings.regions), head)
    trainee = SimulatedTrainee(head, DEMO_SFREQ, voxels, settings.band)
    service.extensions.append(_TraineeLink(trainee, visit))
    with simulated_amplifier(settings.stream, lambda n_samples, _: trainee.volts(n_samples)):
        yield


class _TraineeLink(ServiceExtension):
    """Tells the simulated trainee what a person would notice: whether a block is on, and the reward."""

    def __init__(self, trainee: SimulatedTrainee, visit: Visit) -> None:
        self._trainee = trainee
        self._visit = visit

    def on_updates(self, updates: list[Update]) -> None:
        given = updates[-1].feedback
        self._trainee.training = self._visit.schedule.phase == "block"
        self._trainee.rewarded = bool(given and given.reward)
