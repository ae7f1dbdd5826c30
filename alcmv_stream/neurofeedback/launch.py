"""Putting a visit together: its folder, its record, its pages and the service."""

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
from alcmv_stream.viewer import launch

# JOINED visit.demo
# The simulated trainee's amplifier. Its EEG takes the same path as a real person's.


class _TraineeLink(ServiceExtension):
    """Lets the trainee notice what a person would: whether a block is on, and the reward."""

    def __init__(self, person: SimulatedTrainee, conductor: Visit) -> None:
        self._person = person
        self._conductor = conductor

    def on_updates(self, updates: list[Update]) -> None:
        given = updates[-1].feedback
        self._person.training = self._conductor.course.phase == "block"
        self._person.rewarded = bool(given and given.reward)


def demo_settings(settings: Settings, stream: str) -> Settings:
    own_input = dict.fromkeys(("preset", "labels", "pick", "unit", "sfreq", "montage", "forward"))
    return settings.model_copy(update=own_input | {"stream": stream})


@contextmanager
def simulated_trainee(settings: Settings, service: Service, conductor: Visit) -> Iterator[None]:
    assert settings.stream is not None
    head = HeadModel.template(DEMO_CHANNELS, grid=settings.grid)
    person = SimulatedTrainee(
        head, DEMO_SFREQ, region_voxels(conductor.protocol.followed(settings.regions), head), settings.band
    )
    service.extensions.append(_TraineeLink(person, conductor))
    with simulated_amplifier(settings.stream, lambda n, _: person.volts(n)):
        yield


# JOINED visit.keeper
# The files of one visit, from its start to its reports.


log = logging.getLogger(__name__)


class VisitPlan(NamedTuple):
    person: str
    folder: Path  # the person's
    protocol: str  # its name
    settings: Settings
    demo: bool


class VisitFiles:
    """`mark` is given the visit's cues, and must pass them to `recorder` along with the EEG."""

    def __init__(self, plan: VisitPlan, mark: Callable[[Marker], None]) -> None:
        started = datetime.now().astimezone()
        self._plan = plan
        self.folder = make_visit_folder(plan.folder, started)
        header = {"person": plan.person, "started": started.isoformat(timespec="seconds"), "protocol": plan.protocol}
        stored = plan.settings.model_dump(mode="json", exclude_none=True)
        self.recorder = XdfRecorder(self.folder / EEG_FILE, plan.settings, visit=True)
        self._journal = RecordWriter(
            self.folder, header | {"software": __version__, "demo": plan.demo, "settings": stored}
        )
        self.conductor = Visit(plan.settings, self._journal, mark)

    @property
    def fault(self) -> str | None:
        return self.recorder.warning or self._journal.warning

    def conclude(self) -> dict[str, Any]:
        """End the recording, and write the reports. It may be called again. Returns what a page is to offer."""
        self.recorder.close()
        self._journal.flush()
        texts = {}
        try:
            texts = write_reports(self._plan.person, self._plan.folder, self.folder)
        except InputError as error:  # such as a drive that was pulled out
            log.error("%s", error)
        visit = texts.get(self.folder / "report.html")
        visits = texts.get(self._plan.folder / "visits.html")
        return {"folder": str(self.folder), "fault": self.fault, "visit": visit, "visits": visits}

    def close(self) -> None:
        self.conductor.stop("interruption")
        self._journal.close()
        self.recorder.close()
        if self.conductor.trainer is None:  # no stream was ever attached, so there is nothing to keep
            shutil.rmtree(self.folder, ignore_errors=True)
        elif self.conclude()["visit"]:
            log.info("The visit's report is %s", self.folder / "report.html")
            log.info("The report across visits is %s", self._plan.folder / "visits.html")


# JOINED visit.launch
# Putting a visit together: its folder, its record, its pages and the service.


_ROLES = {PRACTITIONER: ClientRole("practitioner.html", ("status",)), TRAINEE: ClientRole("trainee.html")}
_ASSETS = Path(__file__).parent / "assets"


def run_visit(
    plan: VisitPlan, args: argparse.Namespace, publisher: Publisher, outputs: ValueOutputs, reach: str
) -> bool:
    """Run the visit until the practitioner finishes it. Returns whether its record is whole."""
    settings = demo_settings(plan.settings, f"alcmv-trainee-{uuid.uuid4().hex[:4]}") if plan.demo else plan.settings
    check_files(settings)
    if settings.feedback and settings.feedback.sham:
        load_sham(settings.feedback.sham, settings)
    with ExitStack() as stack:
        control = stack.enter_context(ControlServer(_ROLES))
        stack.enter_context(control.pages(args, publisher.address, assets=_ASSETS, public=False))
        service = Service(settings, publisher, outputs, reach)
        keeper = stack.enter_context(closing(VisitFiles(plan._replace(settings=settings), service.mark)))
        service.recorder = keeper.recorder

        def conclude() -> dict[str, Any]:
            service.recorder = None
            return keeper.conclude()

        desk = VisitController(service, control, keeper.conductor, conclude)
        service.extensions += [control, desk]
        desk.introduce(plan.person, plan.protocol)
        launch.announce_page(args, control.url(PRACTITIONER), "The practitioner's page")
        log.info("The trainee's page is at %s", control.url(TRAINEE))
        log.info("Publishing on %s. Ctrl-C ends the visit, and keeps its record.", publisher.bound)
        if plan.demo:
            stack.enter_context(simulated_trainee(settings, service, keeper.conductor))
        service.run(args.duration)
    return not keeper.fault
