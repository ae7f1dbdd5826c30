"""A visit at full speed: the real engine, visit and files, without the service and its pages."""

import csv
from contextlib import closing

import numpy as np

from alcmv_stream import HeadModel, Settings
from alcmv_stream._utils.storage import person_folder
from alcmv_stream.engine.session import Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.neurofeedback.launch import VisitFiles, VisitPlan
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import CAP_24, recording
from validation import people

SFREQ = 125.0
CHUNK = 25  # samples
GRID = 15.0  # mm
HEADER = StreamHeader("amplifier", SFREQ, tuple(CAP_24), ("EEG",) * 24, ("microvolts",) * 24)
CLOCK = 5000.0  # the first sample's stamp


def coarse_head():
    return HeadModel.template(CAP_24, grid=GRID)


def visit_settings(feedback=None, **timetable):
    feedback = feedback or {"protocol": "percentile", "dwell": 0.25}
    visit = {"baseline": 6, "blocks": 2, "block": 8, "rest": 2, "closing": 2} | timetable
    return Settings(band="alpha", grid=GRID, cy=5, regions=["occipital"], feedback=feedback, visit=visit)


def occipital_alpha(seed=0, in_blocks=lambda simulator, background, rhythm: background + rhythm):
    """EEG with an occipital rhythm, and what becomes of it during a block."""
    head = coarse_head()
    simulator = EegSimulator(head, SFREQ, seed)
    pattern = simulator.dipole(int(np.linalg.norm(head.positions_mm - (15, -90, 10), axis=1).argmin()))

    def volts(n, visit, update):
        background = simulator.background(n)
        rhythm = np.outer(simulator.rhythm(n, (8.0, 13.0)), 5e-6 * pattern / pattern.std())
        return in_blocks(simulator, background, rhythm) if visit.schedule.phase == "block" else background + rhythm

    return volts


def replayed(baseline, blocks):
    """Real EEG: one PhysioNet run during the blocks, and another at all other times. Each repeats at its end."""
    amplifier = people.AmplifierSetup(sfreq=SFREQ)
    runs = [people.read_run(recording(f"{name}.edf"), amplifier).samples for name in (baseline, blocks)]
    positions = [0, 0]

    def volts(n, visit, update):
        which = visit.schedule.phase == "block"
        positions[which] += n
        return runs[which].take(range(positions[which] - n, positions[which]), axis=0, mode="wrap")

    return volts


def record_visit(root, settings, volts, commands=None, person="P1", header=HEADER):
    """Start after 3 s, and give each of `commands` to the visit at its second. Returns the visit's folder."""
    commands = {3: lambda visit: visit.start()} | (commands or {})
    plan = VisitPlan(person, person_folder(person, root), "test", settings, False)
    with closing(VisitFiles(plan, lambda marker: files.recorder.mark(marker))) as files:
        session = Session(header, settings)
        visit = files.visit
        sent = 0
        update = None
        files.recorder.begin(header)
        visit.attach(session.engine, header, SFREQ)
        while visit.schedule.phase != "end":
            chunk = Chunk(1e6 * volts(CHUNK, visit, update), CLOCK + (sent + np.arange(CHUNK)) / SFREQ)
            update = [update, *session.process(chunk).updates()][-1]
            files.recorder.write(chunk)
            sent += CHUNK
            commands.get(sent / SFREQ, lambda visit: None)(visit)
    return files.folder


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name, **where):
    return np.array([float(row[name]) for row in rows if where.items() <= row.items()])
