"""Left against right fist, moved or imagined: `hands` and `train` beside CSP and the tangent space."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

import mne
import numpy as np
from pyriemann.geometry.base import invsqrtm
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space
from scipy import linalg, signal, special, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from alcmv_stream.decoding import evaluation, fitting
from alcmv_stream.decoding.evaluation import TrainingSet
from alcmv_stream.decoding.fitting import personal_weights
from alcmv_stream.decoding.models import HandsModel, is_confident
from alcmv_stream.results import Array
from pages import table
from validation import motor_imagery
from validation.motor_imagery import cue_intervals, read_run, with_cued_artifact

# JOINED validation.fists_rivals
# What the decoder of hands is measured against: MNE's CSP and pyRiemann's tangent space, at 8 to 30 Hz.
#
# They get the same windows from MNE and SciPy, without our cleaning.


ClassifierFit = Callable[[Array, Array], Callable[[Array], Array]]
_PENALTY = 0.1  # the logistic regression's C: the best of 1, 0.1, 0.01 and 0.001 on the people of eegmmidb/
_SHRINKAGE = 0.001  # a second of this band holds too few independent samples for 64 electrodes


def window_ends(raw: mne.io.BaseRaw) -> list[tuple[int, int, int]]:
    """For each window of a trial: the sample after its last, its label, and the sample of its cue."""
    rate = round(raw.info["sfreq"])
    alive = raw.get_data().any(axis=0)
    return [
        (end, int(cue["description"] == "T2"), round(cue["onset"] * rate))
        for cue in raw.annotations
        if cue["description"] != "T0"
        for end in range(rate // 4, raw.n_times + 1, rate // 4)
        if 1.47 < (end - 1) / rate - cue["onset"] <= cue["duration"] + 0.03 and alive[end - 1]
    ]


def covariances(files: Sequence[Path], pick: Sequence[str] | None) -> TrainingSet:
    """In µV², without the reference, so that they have full rank."""
    rows = []
    for run, path in enumerate(files):
        raw = read_run(path, pick)
        rate = round(raw.info["sfreq"])
        volts = raw.get_data()
        sos = signal.butter(3, (8, 30), "bandpass", fs=rate, output="sos")
        passed = signal.sosfilt(sos, 1e6 * linalg.helmert(len(volts)) @ volts)
        for end, label, cue in window_ends(raw):
            own = np.cov(passed[:, end - rate : end])
            rows.append((own + _SHRINKAGE * np.trace(own) / len(own) * np.eye(len(own)), label, cue, run))
    return TrainingSet(*map(np.array, zip(*rows, strict=True)))


def recentred(examples: TrainingSet) -> TrainingSet:
    """Each run about its own Riemannian mean (Zanini et al. 2018). That looks ahead, which a live decoder cannot."""
    values = examples.values.copy()
    for run in set(examples.runs):
        whitener = invsqrtm(_centre(values[examples.runs == run]))
        values[examples.runs == run] = whitener @ values[examples.runs == run] @ whitener
    return examples._replace(values=values)


def csp(seen: Array, labels: Array) -> Callable[[Array], Array]:
    """Six components, and LDA."""

    def epochs(windows: Array) -> Array:
        """Signals with exactly these covariances, which is all that CSP looks at."""
        root = np.linalg.cholesky(windows)
        return np.concatenate([root, -root], axis=2)

    mne.set_log_level("error")
    pipeline = make_pipeline(mne.decoding.CSP(6, rank="full"), LinearDiscriminantAnalysis()).fit(epochs(seen), labels)
    return lambda windows: np.asarray(pipeline.predict_proba(epochs(windows)))


def tangent(seen: Array, labels: Array) -> Callable[[Array], Array]:
    """The tangent space at the training windows' mean, and logistic regression."""
    centre = _centre(seen)
    judge = regression(tangent_space(seen, centre), labels)
    return lambda windows: judge(tangent_space(windows, centre))


def vectors(examples: TrainingSet) -> TrainingSet:
    """The tangent vectors of recentred windows."""
    return examples._replace(values=tangent_space(examples.values, np.eye(examples.values.shape[1])).astype("f4"))


def regression(seen: Array, labels: Array) -> Callable[[Array], Array]:
    return LogisticRegression(C=_PENALTY, max_iter=1000).fit(seen, labels).predict_proba


def _centre(windows: Array) -> Array:
    return np.asarray(mean_riemann(windows[::4], tol=1e-3))  # every fourth, as they overlap


# JOINED validation.fists_artifacts
# Does the decoder of hands read eyes or muscle? The cues of these recordings appear on the left and the right.
#
# Two checks. A witness is the recording's own gaze or muscle: a decoder that read it would be wrong wherever it is.
# A decoy is an added gaze or muscle, on a side that has nothing to do with the cue: such a decoder would follow it.


DECOYS = {
    "gaze": "A gaze of 150 µV",
    "patches": "Patches of muscle low on one side",
    "tense": "The simulator's muscles at twice their usual tone",
    "clenched": "The same at five times",
}


def artifact_correlates(files: Sequence[Path]) -> Array:
    """(n_trials, 2): whether the gaze, and whether the tenser temple, is on the cued side."""
    rows = []
    for raw in map(read_run, files):
        rate = round(raw.info["sfreq"])
        rightward = raw.get_data(["AF8", "F8"]).sum(axis=0) - raw.get_data(["AF7", "F7"]).sum(axis=0)
        temples = raw.get_data(["FT7", "T7", "C5", "TP7", "FT8", "T8", "C6", "TP8"]) - raw.get_data().mean(axis=0)
        high = signal.sosfiltfilt(signal.butter(4, (35, 55), "bandpass", fs=rate, output="sos"), temples)
        own = []
        for span, label in cue_intervals(raw):
            jump = rightward[span][rate // 3 : rate].mean() - rightward[span.start]
            left, right = np.log(high[:, span].var(axis=1)).reshape(2, -1).mean(axis=1)
            own.append((jump, right - left, label))
        values = np.array(own)
        rows.append((values[:, :2] > np.median(values[:, :2], axis=0)) == values[:, 2:])
    return np.vstack(rows)


def witness_table(files: dict[str, list[Path]], seen: dict[str, TrainingSet], models: dict[str, HandsModel]) -> str:
    right = np.concatenate(
        [motor_imagery.predict_probabilities(models[name], seen[name]) == seen[name].labels for name in files]
    )
    agree = np.vstack([artifact_correlates(files[name])[seen[name].trials] for name in files]).T
    rows = [
        [name, *(f"{100 * share.mean():.1f}" for share in (cued, right[cued], right[~cued]))]
        for name, cued in zip(("Gaze", "Muscle at the temples, 35 to 55 Hz"), agree, strict=True)
    ]
    return table(["%, 64 electrodes", "Is on the cued side", "`hands` right when it is", "When it is not"], rows)


def decoy_table(files: dict[str, list[Path]], models: dict[str, HandsModel]) -> str:
    """In each person's second run."""
    rows = []
    for kind, words in DECOYS.items():
        cells = []
        for pick in motor_imagery.CAPS.values():
            follows = []
            right = []
            for name, paths in files.items():
                raw, sides = with_cued_artifact(paths[1], pick, kind, seed=1)
                examples = motor_imagery.decoder_examples([raw], None)
                follows += list(
                    motor_imagery.predict_probabilities(models[name], examples) == np.array(sides)[examples.trials]
                )
                right += list(motor_imagery.predict_probabilities(models[name], examples) == examples.labels)
            cells.append(f"{100 * np.mean(follows):.0f} / {100 * np.mean(right):.0f}")
        rows.append([words, *cells])
    return table(
        ["% of decisions on the decoy's side / on the cue's", *(f"{k} electrodes" for k in motor_imagery.CAPS)], rows
    )


# JOINED validation.decoders
# Left against right fist, moved or imagined: `hands` and `train` beside CSP and the tangent space.
#
# Whoever is judged is left out of every fit over people. The design was chosen on the people of eegmmidb/ alone.


Scores = dict[tuple[str, int], dict[str, float]]  # by method and number of electrodes, and then by person
OTHER_CAPS = {
    "21 over the motor area alone": " ".join(f"{row}{n}" for row in ("FC", "C", "CP") for n in "531z246"),
    "Fz C3 Cz C4 Pz PO7 Oz PO8": "Fz C3 Cz C4 Pz PO7 Oz PO8",
    "Fp1 Fp2 C3 C4 P7 P8 O1 O2": "Fp1 Fp2 C3 C4 P7 P8 O1 O2",
    "14 with FC1, FC5, CP1, CP5 and their mirror images, but no C3 or C4": (
        "F3 Fz F4 FC5 FC1 FC2 FC6 CP5 CP1 CP2 CP6 P3 Pz P4"
    ),
}
_HANDS = "No labels: `hands`"
_TRAIN = "Calibrated: `train`"
_CSP = "Calibrated: CSP"


def calibrated(examples: TrainingSet, fitter: ClassifierFit) -> float:
    """Each run in turn is judged by a decoder trained on the four that follow it round the circle, or on all others."""
    values, labels, _, runs = examples
    right = []
    for run in set(runs):
        seen = ((runs - run - 1) % (runs.max() + 1) < 4) & (runs != run)
        out = runs == run
        right += list(fitter(values[seen], labels[seen])(values[out]).argmax(axis=1) == labels[out])
    return float(np.mean(right))


def from_others(people: dict[str, TrainingSet], fitter: ClassifierFit) -> dict[str, float]:
    """Each person is judged by a decoder trained on every other window of everyone else."""
    scores = {}
    for name, own in people.items():
        pool = motor_imagery.concatenate_examples([examples for other, examples in people.items() if other != name])
        judge = fitter(pool.values[::2], pool.labels[::2])
        scores[name] = float(np.mean(judge(own.values).argmax(axis=1) == own.labels))
    return scores


def starting_from(model: HandsModel) -> ClassifierFit:
    def fitter(seen: Array, labels: Array) -> Callable[[Array], Array]:
        return functools.partial(fitting.hands_logits, weights=personal_weights(seen, labels, model))

    return fitter


def reference_scores(files: dict[str, list[Path]], k: int) -> Scores:
    plain = {name: covariances(paths, motor_imagery.CAPS[k]) for name, paths in files.items()}
    centred = {name: recentred(examples) for name, examples in plain.items()}
    features = {name: vectors(examples) for name, examples in centred.items()}
    return {
        ("No labels: CSP", k): from_others(centred, csp),
        ("No labels: tangent space", k): from_others(features, regression),
        (_CSP, k): {name: calibrated(own, csp) for name, own in plain.items()},
        ("Calibrated: tangent space", k): {name: calibrated(own, tangent) for name, own in plain.items()},
    }


def _summary(scores: Scores, new: list[str], tuned: list[str]) -> str:
    rows = []
    for method in sorted({method for method, _ in scores}, key=lambda name: (name[0] == "C", "`" not in name, name)):
        fresh, known = (
            [100 * np.array([scores[method, k][p] for p in group]) for k in motor_imagery.CAPS]
            for group in (new, tuned)
        )
        cells = [f"{x.mean():.1f} ± {x.std(ddof=1):.1f} ({x.min():.0f} to {x.max():.0f})" for x in fresh]
        rows.append([method, *cells, " / ".join(f"{x.mean():.1f}" for x in known)])
    leads = [[100 * (scores[_TRAIN, k][p] - scores[_CSP, k][p]) for p in new + tuned] for k in motor_imagery.CAPS]
    spans = [stats.ttest_1samp(lead[: len(new)], 0).confidence_interval() for lead in leads]
    rows.append(
        [
            "`train`'s lead over CSP, with its 95 % interval",
            *(f"{(low + high) / 2:+.1f} ({low:+.1f} to {high:+.1f})" for low, high in spans),
            " / ".join(f"{np.mean(lead[len(new) :]):+.1f}" for lead in leads),
        ]
    )
    heading = [f"{len(new)} new people, {k} electrodes" for k in motor_imagery.CAPS]
    return table(["% right", *heading, f"{len(tuned)} people tuned on, 64 / 24"], rows)


def _sureness(seen: dict[str, motor_imagery.SubjectExamples], models: dict[str, HandsModel], new: list[str]) -> str:
    rows = []
    for k in motor_imagery.CAPS:
        sums = np.vstack([fitting.hands_logits(seen[name].caps[k].values, models[name].weights) for name in new])
        right = sums.argmax(axis=1) == np.concatenate([seen[name].caps[k].labels for name in new])
        sure = is_confident(special.softmax(sums, axis=1))
        rows.append([f"{k} electrodes", *(f"{100 * x.mean():.0f}" for x in (sure, right[sure], right[~sure]))])
    return table(["%", "Decisions with a probability of 0.7 or more", "Right among those", "Among the rest"], rows)


def measure_decoders(data: Path) -> dict[str, str]:
    files, tuned, new = (
        motor_imagery.all_motor_runs(data),
        *(list(motor_imagery.motor_runs_in(data / name)) for name in motor_imagery.FOLDERS),
    )
    seen = {name: motor_imagery.subject_examples(paths) for name, paths in files.items()}
    models = {
        name: motor_imagery.fit_hands_model([own for other, own in seen.items() if other != name]) for name in seen
    }
    scores: Scores = {}
    for k in motor_imagery.CAPS:
        scores[_HANDS, k] = {name: motor_imagery.accuracy(models[name], seen[name].caps[k]) for name in seen}
        scores[_TRAIN, k] = {name: calibrated(seen[name].caps[k], starting_from(models[name])) for name in seen}
        scores |= reference_scores(files, k)
    each = [
        [
            name,
            *(f"{100 * scores[m, 64][name]:.0f} / {100 * scores[m, 24][name]:.0f}" for m in (_HANDS, _TRAIN, _CSP)),
            f"{100 * evaluation.chance_levels(seen[name].caps[64].labels, seen[name].caps[64].trials.max() + 1)[1]:.0f}",
        ]
        for name in new
    ]
    caps = []
    for words, names in OTHER_CAPS.items():
        x = 100 * np.array(
            [
                motor_imagery.accuracy(models[p], motor_imagery.decoder_examples(files[p], tuple(names.split())))
                for p in new
            ]
        )
        caps.append([words, f"{x.mean():.1f} ± {x.std(ddof=1):.1f}"])
    theirs = {name: files[name] for name in new}
    return {
        "decoders": _summary(scores, new, tuned),
        "decoders-by-person": table(["% right, 64 / 24 electrodes", "`hands`", "`train`", "CSP", "Luck reaches"], each),
        "decoders-sure": _sureness(seen, models, new),
        "decoders-caps": table(["Electrodes", "% right with `hands`"], caps),
        "decoders-witnesses": witness_table(theirs, {p: seen[p].caps[64] for p in new}, models),
        "decoders-decoys": decoy_table(theirs, models),
    }
