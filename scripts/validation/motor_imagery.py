"""Training data for the decoder of hands, and its fit.

The data are PhysioNet's recordings of the left and the right fist, moved or imagined; the same with added EOG or EMG;
and a simulated person with textbook event-related desynchronization (ERD).
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np
from scipy import signal, special

from alcmv_stream import Engine, HeadModel, Settings
from alcmv_stream.decoding import evaluation, features, fitting
from alcmv_stream.decoding.evaluation import TrainingSet, TrialLabeller
from alcmv_stream.decoding.features import MotorPowers
from alcmv_stream.decoding.models import HandsModel
from alcmv_stream.decoding.stage import make_training_set, motor_powers_for
from alcmv_stream.decoding.training import cued_trials
from alcmv_stream.engine.session import Playback
from alcmv_stream.forward.channel_names import canonical_name
from alcmv_stream.forward.montage import electrode_positions
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.results import Array, Update
from alcmv_stream.simulation.artifacts import EmgSimulator
from alcmv_stream.simulation.eeg import EegSimulator, tapered_boxcar
from validation import CAP_24

FOLDERS = ("eegmmidb", "eegmmidb_more")
RUNS = (3, 4, 7, 8, 11, 12)  # moved and imagined in turn
EVENTS = {"T1": "left", "T2": "right"}
CAPS = {64: None, 24: CAP_24}  # the model is fitted on both
CREDIT = (
    "Fitted on the EEG Motor Movement/Imagery Dataset 1.0.0 (Schalk et al. 2004) from PhysioNet (Goldberger et al. "
    "2000), https://physionet.org/content/eegmmidb/1.0.0/, under the Open Data Commons Attribution License 1.0."
)
UNFITTED = HandsModel(
    ("left", "right"),
    (),
    np.zeros((0, 3)),
    features.HAND_BANDS,
    *features.motor_sources(),
    np.zeros(0),
    np.zeros(0),
    CREDIT,
)

HAND_AREAS = {"left": (38, -22, 56), "right": (-38, -22, 56)}  # MNI mm, by the hand that they serve
Events = list[tuple[float, float, str]]  # onset, duration and label

# Added artifacts. Chosen, not fitted.
_EMG_GAINS = {"tense": (3**0.5, 3**0.5), "clenched": (5, 5), "any": (1, 5)}  # ranges, in multiples of the resting EMG
_GAZE_VOLTS = 150e-6  # at the corner of the eye
_EYE_CORNERS_MM = np.array([[-62, 58, -22], [62, 58, -22]])
_PATCH_VOLTS = 50e-6  # RMS of each patch's white noise, before its high-pass


# Simulated ERD


def simulate_hand_erd(
    head: HeadModel,
    sfreq: float = 100,
    trials: int = 8,
    seed: int = 0,
    places: dict[str, tuple[int, int, int]] = HAND_AREAS,
    strength: float = 0.5,
    band: tuple[float, float] = (9, 24),
) -> tuple[Array, Events]:
    """Volts and events of trials of 4 s, after 4 s of rest. In each, the rhythm at its class's place weakens."""
    simulator = EegSimulator(head, sfreq, seed)
    rng = np.random.default_rng(seed)
    n_samples = round(4 * sfreq)
    order = np.concatenate([["rest"], *(rng.permutation(list(places)) for _ in range(trials // 2))])
    volts = simulator.background(n_samples * len(order))
    for key, (label, place) in enumerate(places.items()):
        pattern = simulator.dipole(int(np.linalg.norm(head.positions_mm - place, axis=1).argmin()))
        course = simulator.rhythm(len(volts), band, key) * np.repeat(np.where(order == label, 0.4, 1), n_samples)
        volts += np.outer(course, strength * 1e-5 * pattern / pattern.std())
    return volts, [(4.0 * i, 4.0, str(label)) for i, label in enumerate(order)]


@functools.cache
def simulated_erd_pattern(model: HandsModel) -> Array:
    """How the right hand's deviations differ from the left's, over narrow and broad, weak and strong rhythms."""
    head = HeadModel.template(CAP_24, grid=20)
    cases = itertools.product(((9.5, 13.5), (9, 24)), (0.1, 0.2, 0.4, 0.8))
    differences = []
    for index, (band, strength) in enumerate(cases):
        volts, events = simulate_hand_erd(head, trials=10, seed=100 + index, band=band, strength=strength)
        difference = _right_minus_left(model, head, volts, events)
        differences.append(difference / np.linalg.norm(difference))
    return np.mean(differences, axis=0)


def _right_minus_left(model: HandsModel, head: HeadModel, volts: Array, events: Events) -> Array:
    engine = Engine(head, 100, Settings(band=(8, 20), cy=25))
    powers = motor_powers_for(model, engine)
    signed = []

    def collect(update: Update, frame: Frame) -> None:
        if powers.add(frame) and update.t > 4 and update.t % 4 > 1.4:
            _, _, label = events[int(update.t // 4)]
            signed.append(powers.deviations * (1 if label == "right" else -1))

    engine.stages = [collect]
    engine.process(volts)
    return np.mean(signed, axis=0)


# Real recordings with an artifact on one side, which is independent of the cue


def read_run(path: Path, pick: Sequence[str] | None = None) -> mne.io.BaseRaw:
    raw = mne.io.read_raw_edf(path, preload=True, verbose="error").rename_channels(canonical_name)
    return raw.pick(list(pick)) if pick else raw


def cue_intervals(raw: mne.io.BaseRaw) -> list[tuple[slice, int]]:
    """The samples and the label of each trial."""
    sfreq = raw.info["sfreq"]
    cues = [cue for cue in raw.annotations if cue["description"] != "T0"]
    spans = [slice(round(cue["onset"] * sfreq), round((cue["onset"] + cue["duration"]) * sfreq)) for cue in cues]
    return [(span, int(cue["description"] == "T2")) for span, cue in zip(spans, cues, strict=True)]


def with_cued_artifact(
    path: Path, pick: Sequence[str] | None, kind: str, seed: int = 0
) -> tuple[mne.io.BaseRaw, list[int]]:
    """The recording with an artifact in every trial, and each artifact's side: 0 is left. Each class gets both in turn.

    `kind` is "gaze", "patches", or the simulator's muscles as "tense", "clenched" or "any".
    """
    raw = read_run(path, pick)
    seed = 100_000 * seed + int(path.stem[1:4] + path.stem[-2:])
    sfreq = raw.info["sfreq"]
    volts = raw.get_data()
    positions_mm = 1000 * electrode_positions(raw.ch_names, None)
    rng = np.random.default_rng(seed)
    resting_emg = EmgSimulator(positions_mm, sfreq, seed)(raw.n_times, 1.0).T
    added = np.zeros_like(volts)
    sides = []
    trial_counts = rng.integers(2, size=2)
    for span, label in cue_intervals(raw):
        trial_counts[label] += 1
        sides.append(int(trial_counts[label] % 2))
        sign = 2 * sides[-1] - 1
        n_samples = added[:, span].shape[1]
        if kind == "gaze":
            artifact = sign * _gaze(positions_mm, n_samples, sfreq)
        elif kind == "patches":
            artifact = _patches(positions_mm * [sign, 1, 1], n_samples, sfreq, rng)
        else:
            tension = np.exp(rng.uniform(*np.log(_EMG_GAINS[kind])))
            artifact = tension * special.expit(sign * positions_mm[:, :1] / 10) * resting_emg[:, span]
        added[:, span] = artifact * tapered_boxcar(n_samples / sfreq, 0.04, sfreq)[:n_samples]
    recorded = volts.any(axis=0)  # some runs end in zeros
    spoilt = mne.io.RawArray(volts + added * recorded, raw.info, verbose="error")
    return spoilt.set_annotations(raw.annotations), sides


def _gaze(positions_mm: Array, n_samples: int, sfreq: float) -> Array:
    """The EOG of a gaze held to the right, with a glance back to the middle in every second."""
    distances = np.linalg.norm(positions_mm - _EYE_CORNERS_MM[:, None], axis=2)
    left, right = np.exp(-distances / 45)
    held = np.arange(n_samples) % sfreq < 0.7 * sfreq
    return _GAZE_VOLTS * np.outer(right - left, np.convolve(held, np.ones(6) / 6, "same"))


def _patches(positions_mm: Array, n_samples: int, sfreq: float, rng: np.random.Generator) -> Array:
    """Muscle unlike the simulator's: eight patches low on the right, of any size, with a spectrum that stays high."""
    sos = signal.butter(rng.integers(1, 3), rng.uniform(10, 35), "highpass", fs=sfreq, output="sos")
    centres = positions_mm[rng.choice(np.flatnonzero((positions_mm[:, 0] > 30) & (positions_mm[:, 2] < 45)), 8)]
    shapes = np.exp(-np.linalg.norm(positions_mm[:, None] - centres, axis=2) / rng.uniform(10, 35, 8))
    return _PATCH_VOLTS * shapes @ signal.sosfilt(sos, rng.standard_normal((8, n_samples)))


# Examples, and the fit


class SubjectExamples(NamedTuple):
    caps: dict[int, TrainingSet]  # by the number of electrodes
    muscle: Array  # (n, n_bands, n_sources): how muscle on one side changes the windows of the first run


def motor_runs_in(folder: Path) -> dict[str, list[Path]]:
    """Each person's runs."""
    people: dict[str, list[Path]] = {}
    for path in sorted(folder.glob("S???R??.edf")):
        if int(path.stem[-2:]) in RUNS:
            people.setdefault(path.stem[:4], []).append(path)
    return people


def all_motor_runs(data: Path) -> dict[str, list[Path]]:
    return motor_runs_in(data / FOLDERS[0]) | motor_runs_in(data / FOLDERS[1])


def decoder_examples(files: Sequence[object], pick: tuple[str, ...] | None) -> TrainingSet:
    """The windows of these paths or `Raw`s. Each is played by itself, with no prior knowledge of the person."""
    runs = []
    for file in files:
        playback = Playback(file, Settings(pick=pick, cy=20, grid=20))
        powers = motor_powers_for(UNFITTED, playback.engine)
        trials = TrialLabeller(UNFITTED.classes)
        for cue in cued_trials(playback.recording.markers, EVENTS, None):
            trials.cue(cue.label, cue.t, cue.duration)

        def collect(update: Update, frame: Frame, powers: MotorPowers = powers, trials: TrialLabeller = trials) -> None:
            if powers.add(frame):
                trials.add(update.t, powers.deviations.astype(np.float32))

        playback.engine.stages = [collect]
        for _ in playback.batches():
            pass
        runs.append(trials.windows())
    return make_training_set(runs, UNFITTED.classes, "")


def concatenate_examples(parts: Sequence[TrainingSet]) -> TrainingSet:
    return TrainingSet(*map(np.concatenate, zip(*parts, strict=True)))


def subject_examples(files: Sequence[Path]) -> SubjectExamples:
    caps = {n_channels: decoder_examples(files, pick) for n_channels, pick in CAPS.items()}
    changes = []
    for kind, (n_channels, pick) in itertools.product(("any", "patches"), CAPS.items()):
        raw, _ = with_cued_artifact(files[0], pick, kind)
        tense = decoder_examples([raw], None)
        plain = caps[n_channels].values[caps[n_channels].runs == 0]
        changes.append(tense.values - plain)
    return SubjectExamples(caps, np.concatenate(changes))


def fit_hands_model(people: Sequence[SubjectExamples], folds: int = 3) -> HandsModel:
    """The model of these people. Its probabilities are scaled on people whom the weights had not seen."""
    by_person = [concatenate_examples(list(person.caps.values())) for person in people]
    pool = concatenate_examples(by_person)
    muscle = fitting.muscle_modes(np.concatenate([person.muscle for person in people]))
    groups = np.repeat(np.arange(len(by_person)) % folds, [len(examples.labels) for examples in by_person])

    def fitter(values: Array, labels: Array) -> Callable[[Array], Array]:
        return functools.partial(
            fitting.hands_logits,
            weights=fitting.fit_pooled_weights(values, labels, muscle, simulated_erd_pattern(UNFITTED)),
        )

    factor = evaluation.fit_logit_scale(evaluation.cross_val_logits(pool, groups, fitter), pool.labels, len(groups))
    weights = fitting.fit_pooled_weights(pool.values, pool.labels, muscle, simulated_erd_pattern(UNFITTED))
    return replace(UNFITTED, weights=factor * weights, muscle=muscle)


def predict_labels(model: HandsModel, examples: TrainingSet) -> Array:
    return fitting.hands_logits(examples.values, model.weights).argmax(axis=1)


def accuracy(model: HandsModel, examples: TrainingSet) -> float:
    return float(np.mean(predict_labels(model, examples) == examples.labels))
