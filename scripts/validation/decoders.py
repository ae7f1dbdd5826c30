"""Left against right fist, moved or imagined: `hands` and `train` beside MNE's CSP and pyRiemann's tangent space.

Whoever is tested is left out of every fit over people. The design was chosen on the people of eegmmidb/ alone. The
reference methods get the same windows at 8 to 30 Hz from MNE and SciPy, without our cleaning.
"""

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

from alcmv_stream.decoding import fitting
from alcmv_stream.decoding.evaluation import TrainingSet
from alcmv_stream.decoding.fitting import personal_weights
from alcmv_stream.decoding.models import HandsModel, is_confident
from alcmv_stream.results import Array
from pages import table
from validation.motor_imagery import (
    CAPS,
    FOLDERS,
    SubjectExamples,
    accuracy,
    concatenate_examples,
    decoder_examples,
    fit_hands_model,
    motor_runs_in,
    predict_labels,
    read_run,
    subject_examples,
    with_cued_artifact,
)

Classifier = Callable[[Array], Array]  # from windows to a score for each class
ClassifierFit = Callable[[Array, Array], Classifier]  # from training windows and their labels
Scores = dict[tuple[str, int], dict[str, float]]  # accuracies by method and number of electrodes, and then by person
RunsByPerson = dict[str, list[Path]]

LOGISTIC_C = 0.1  # the best of 1, 0.1, 0.01 and 0.001 on the people of eegmmidb/
SHRINKAGE = 0.001  # a second of this band holds too few independent samples for 64 electrodes; chosen, not fitted
CALIBRATION_RUNS = 4
ADDED_ARTIFACTS = {
    "gaze": "A gaze of 150 µV",
    "patches": "Patches of muscle low on one side",
    "tense": "The simulator's muscles at twice their usual tone",
    "clenched": "The same at five times",
}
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


# The reference methods


def window_ends(raw: mne.io.BaseRaw) -> list[tuple[int, int, int]]:
    """For each window of a trial: the sample after its last, its label, and the sample of its cue."""
    sfreq = round(raw.info["sfreq"])
    recorded = raw.get_data().any(axis=0)
    return [
        (end, int(cue["description"] == "T2"), round(cue["onset"] * sfreq))
        for cue in raw.annotations
        if cue["description"] != "T0"
        for end in range(sfreq // 4, raw.n_times + 1, sfreq // 4)
        if 1.47 < (end - 1) / sfreq - cue["onset"] <= cue["duration"] + 0.03 and recorded[end - 1]
    ]


def covariances(files: Sequence[Path], pick: Sequence[str] | None) -> TrainingSet:
    """Of windows of 1 s, in µV². The reference is projected out, so that they have full rank."""
    rows = []
    for run, path in enumerate(files):
        raw = read_run(path, pick)
        sfreq = round(raw.info["sfreq"])
        volts = raw.get_data()
        sos = signal.butter(3, (8, 30), "bandpass", fs=sfreq, output="sos")
        filtered = signal.sosfilt(sos, 1e6 * linalg.helmert(len(volts)) @ volts)
        for end, label, cue in window_ends(raw):
            cov = np.cov(filtered[:, end - sfreq : end])
            cov += SHRINKAGE * np.trace(cov) / len(cov) * np.eye(len(cov))
            rows.append((cov, label, cue, run))
    return TrainingSet(*map(np.array, zip(*rows, strict=True)))


def recentred(examples: TrainingSet) -> TrainingSet:
    """Each run about its own Riemannian mean (Zanini et al. 2018). That looks ahead, which a live decoder cannot."""
    covs = examples.values.copy()
    for run in set(examples.runs):
        in_run = examples.runs == run
        whitener = invsqrtm(_riemannian_mean(covs[in_run]))
        covs[in_run] = whitener @ covs[in_run] @ whitener
    return examples._replace(values=covs)


def tangent_vectors(examples: TrainingSet) -> TrainingSet:
    """Of recentred windows."""
    identity = np.eye(examples.values.shape[1])
    return examples._replace(values=tangent_space(examples.values, identity).astype(np.float32))


def csp(train_covs: Array, labels: Array) -> Classifier:
    """MNE's CSP with six components, and LDA."""

    def epochs(covs: Array) -> Array:
        """Signals with exactly these covariances, which is all that CSP looks at."""
        root = np.linalg.cholesky(covs)
        return np.concatenate([root, -root], axis=2)

    mne.set_log_level("error")
    pipeline = make_pipeline(mne.decoding.CSP(6, rank="full"), LinearDiscriminantAnalysis())
    pipeline.fit(epochs(train_covs), labels)
    return lambda covs: np.asarray(pipeline.predict_proba(epochs(covs)))


def fit_tangent_space(train_covs: Array, labels: Array) -> Classifier:
    """The tangent space at the training windows' mean, and logistic regression."""
    mean = _riemannian_mean(train_covs)
    classify = fit_logistic(tangent_space(train_covs, mean), labels)
    return lambda covs: classify(tangent_space(covs, mean))


def fit_logistic(features: Array, labels: Array) -> Classifier:
    return LogisticRegression(C=LOGISTIC_C, max_iter=1000).fit(features, labels).predict_proba


def _riemannian_mean(covs: Array) -> Array:
    return np.asarray(mean_riemann(covs[::4], tol=1e-3))  # every fourth, as the windows overlap


# Cross-validation


def calibrated(examples: TrainingSet, fit: ClassifierFit, n_runs: int = CALIBRATION_RUNS) -> float:
    """The accuracy when each run is tested with a fit to the `n_runs` that follow it cyclically, or to all others."""
    values, labels, _, runs = examples
    correct = []
    for run in set(runs):
        test = runs == run
        train = ((runs - run - 1) % (runs.max() + 1) < n_runs) & ~test
        classify = fit(values[train], labels[train])
        correct += list(classify(values[test]).argmax(axis=1) == labels[test])
    return float(np.mean(correct))


def leave_one_person_out(people: dict[str, TrainingSet], fit: ClassifierFit) -> dict[str, float]:
    """Each person's accuracy with a fit to every second window of everyone else."""
    scores = {}
    for name, test in people.items():
        train = concatenate_examples([examples for other, examples in people.items() if other != name])
        classify = fit(train.values[::2], train.labels[::2])
        scores[name] = float(np.mean(classify(test.values).argmax(axis=1) == test.labels))
    return scores


def starting_from(model: HandsModel) -> ClassifierFit:
    """The fit of `train`, which adapts a model to one person."""

    def fit(values: Array, labels: Array) -> Classifier:
        return functools.partial(fitting.hands_logits, weights=personal_weights(values, labels, model))

    return fit


def reference_scores(files: RunsByPerson, n_channels: int) -> Scores:
    plain = {name: covariances(paths, CAPS[n_channels]) for name, paths in files.items()}
    centred = {name: recentred(examples) for name, examples in plain.items()}
    vectors = {name: tangent_vectors(examples) for name, examples in centred.items()}
    by_method = {
        "No labels: CSP": leave_one_person_out(centred, csp),
        "No labels: tangent space": leave_one_person_out(vectors, fit_logistic),
        _CSP: {name: calibrated(examples, csp) for name, examples in plain.items()},
        "Calibrated: tangent space": {
            name: calibrated(examples, fit_tangent_space) for name, examples in plain.items()
        },
    }
    return {(method, n_channels): scores for method, scores in by_method.items()}


# Does the decoder read eyes or muscle? The cues of these recordings appear on the left and on the right.


def _added_artifacts_table(files: RunsByPerson, models: dict[str, HandsModel]) -> str:
    """Such a decoder would also follow an artifact added on a side unrelated to the cue. Each second run is used."""
    rows = []
    for kind, description in ADDED_ARTIFACTS.items():
        cells = []
        for pick in CAPS.values():
            follows_artifact = []
            follows_cue = []
            for name, paths in files.items():
                raw, sides = with_cued_artifact(paths[1], pick, kind, seed=1)
                examples = decoder_examples([raw], None)
                predicted = predict_labels(models[name], examples)
                follows_artifact += list(predicted == np.array(sides)[examples.trials])
                follows_cue += list(predicted == examples.labels)
            cells.append(f"{100 * np.mean(follows_artifact):.0f} / {100 * np.mean(follows_cue):.0f}")
        rows.append([description, *cells])
    return table(["% of decisions on the decoy's side / on the cue's", *(f"{n} electrodes" for n in CAPS)], rows)


# Accuracy


def _summary_table(scores: Scores, held_out: list[str], tuned: list[str]) -> str:
    def percents(method: str, n_channels: int, group: list[str]) -> Array:
        return 100 * np.array([scores[method, n_channels][name] for name in group])

    def lead(n_channels: int, group: list[str]) -> Array:
        return percents(_TRAIN, n_channels, group) - percents(_CSP, n_channels, group)

    rows = []
    methods = {method for method, _ in scores}
    for method in sorted(methods, key=lambda name: (name.startswith("Calibrated"), "`" not in name, name)):
        new = [percents(method, n, held_out) for n in CAPS]
        cells = [f"{x.mean():.1f} ± {x.std(ddof=1):.1f} ({x.min():.0f} to {x.max():.0f})" for x in new]
        rows.append([method, *cells, " / ".join(f"{percents(method, n, tuned).mean():.1f}" for n in CAPS)])
    intervals = [stats.ttest_1samp(lead(n, held_out), 0).confidence_interval() for n in CAPS]
    rows.append(
        [
            "`train`'s lead over CSP, with its 95 % interval",
            *(f"{(low + high) / 2:+.1f} ({low:+.1f} to {high:+.1f})" for low, high in intervals),
            " / ".join(f"{lead(n, tuned).mean():+.1f}" for n in CAPS),
        ]
    )
    headings = [f"{len(held_out)} new people, {n} electrodes" for n in CAPS]
    return table(["% right", *headings, f"{len(tuned)} development people, 64 / 24"], rows)


def _confidence_table(people: dict[str, SubjectExamples], models: dict[str, HandsModel], held_out: list[str]) -> str:
    rows = []
    for n_channels in CAPS:
        examples = {name: people[name].caps[n_channels] for name in held_out}
        logits = np.vstack([fitting.hands_logits(examples[name].values, models[name].weights) for name in held_out])
        correct = logits.argmax(axis=1) == np.concatenate([examples[name].labels for name in held_out])
        sure = is_confident(special.softmax(logits, axis=1))
        shares = [f"{100 * hits.mean():.0f}" for hits in (sure, correct[sure], correct[~sure])]
        rows.append([f"{n_channels} electrodes", *shares])
    return table(["%", "Decisions with a probability of 0.7 or more", "Right among those", "Among the rest"], rows)


def _other_caps_table(files: RunsByPerson, models: dict[str, HandsModel]) -> str:
    rows = []
    for description, channels in OTHER_CAPS.items():
        pick = tuple(channels.split())
        percents = [100 * accuracy(models[name], decoder_examples(paths, pick)) for name, paths in files.items()]
        rows.append([description, f"{np.mean(percents):.1f} ± {np.std(percents, ddof=1):.1f}"])
    return table(["Electrodes", "% right with `hands`"], rows)


def measure_decoders(data: Path) -> dict[str, str]:
    """Left against right fist, moved or imagined: `hands` and `train` beside CSP and the tangent space."""
    tuned_files, held_out_files = (motor_runs_in(data / folder) for folder in FOLDERS)
    files = tuned_files | held_out_files
    held_out = list(held_out_files)
    people = {name: subject_examples(paths) for name, paths in files.items()}
    models = {name: fit_hands_model([people[other] for other in people if other != name]) for name in people}
    scores: Scores = {}
    for n_channels in CAPS:
        examples = {name: person.caps[n_channels] for name, person in people.items()}
        scores[_HANDS, n_channels] = {name: accuracy(models[name], examples[name]) for name in people}
        scores[_TRAIN, n_channels] = {name: calibrated(examples[name], starting_from(models[name])) for name in people}
        scores |= reference_scores(files, n_channels)
    return {
        "decoders": _summary_table(scores, held_out, list(tuned_files)),
        "decoders-sure": _confidence_table(people, models, held_out),
        "decoders-caps": _other_caps_table(held_out_files, models),
        "decoders-decoys": _added_artifacts_table(held_out_files, models),
    }
