"""A visit at full speed: the real engine, conductor and files, without the service and its pages."""

import csv
from contextlib import closing

import numpy as np

from alcmv_stream import HeadModel, Settings
from alcmv_stream._utils.storage import person_folder
from alcmv_stream.engine.session import Session
from alcmv_stream.io.stream import Chunk, StreamHeader
from alcmv_stream.neurofeedback.launch import VisitFiles, VisitPlan
from alcmv_stream.simulation.eeg import EegSimulator
from tests.support.data import CAP_24

SFREQ, PIECE, GRID = 125.0, 25, 15.0
HEADER = StreamHeader("amplifier", SFREQ, tuple(CAP_24), ("EEG",) * 24, ("microvolts",) * 24)
CLOCK = 5000.0  # the first sample's stamp


def coarse_head():
    return HeadModel.template(CAP_24, grid=GRID)


def protocol(feedback=None, **timetable):
    feedback = feedback or {"protocol": "percentile", "dwell": 0.25}
    visit = {"baseline": 6, "blocks": 2, "block": 8, "rest": 2, "closing": 2} | timetable
    return Settings(band="alpha", grid=GRID, cy=5, regions=["occipital"], feedback=feedback, visit=visit)


def steady(seed=0, in_blocks=lambda simulator, background, rhythm: background + rhythm):
    """EEG with an occipital rhythm, and what becomes of it during a block."""
    head = coarse_head()
    simulator = EegSimulator(head, SFREQ, seed)
    pattern = simulator.dipole(int(np.linalg.norm(head.positions_mm - (15, -90, 10), axis=1).argmin()))

    def volts(n, conductor, update):
        background = simulator.background(n)
        rhythm = np.outer(simulator.rhythm(n, (8.0, 13.0)), 5e-6 * pattern / pattern.std())
        return in_blocks(simulator, background, rhythm) if conductor.course.phase == "block" else background + rhythm

    return volts


def hold(root, settings, volts, commands=None, person="P1", header=HEADER):
    """Start after 3 s, and give each of `commands` to the conductor at its second. Returns the visit's folder."""
    commands = {3: lambda conductor: conductor.start()} | (commands or {})
    plan = VisitPlan(person, person_folder(person, root), "test", settings, False)
    with closing(VisitFiles(plan, lambda marker: keeper.recorder.mark(marker))) as keeper:
        session, conductor, sent, update = Session(header, settings), keeper.conductor, 0, None
        keeper.recorder.begin(header)
        conductor.attach(session.engine, header, SFREQ)
        while conductor.course.phase != "end":
            chunk = Chunk(1e6 * volts(PIECE, conductor, update), CLOCK + (sent + np.arange(PIECE)) / SFREQ)
            update = [update, *session.process(chunk).updates()][-1]
            keeper.recorder.write(chunk)
            sent += PIECE
            commands.get(sent / SFREQ, lambda conductor: None)(conductor)
    return keeper.folder


def rows_of(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def column(rows, name, **where):
    return np.array([float(row[name]) for row in rows if where.items() <= row.items()])
