"""`contrast` and `evoked` beside MNE's methods, on the same trials and our lead field; and events that mean nothing.

MNE's methods are set up as its examples do it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from alcmv_stream import HeadModel, contrast, evoked
from alcmv_stream.forward.leadfield import LeadField
from alcmv_stream.forward.template import mismatched_lead_field
from alcmv_stream.inverse.method import DEEP_NUCLEI
from alcmv_stream.results import Array
from pages import percent, table
from validation import CAP_24, people
from validation.mne_methods import MneMethods, band_passed
from validation.trials import matched_errors

# Contrasts.
BAND = (8.0, 30.0)
HANDS = np.array([[-38, -22, 56], [38, -22, 56]])
CAPS = (64, 24)

# Evoked responses.
SPAN = (0.07, 0.13)
TRIALS = 100
FIELD = 10e-6  # volts at the electrode that shows the response best, against the average
# Of the right hemisphere's source: its place, and the direction of its moment.
SITES = {"auditory": ((52, -20, 8), (0.1, 0.4, 0.9)), "visual": ((38, -78, 2), (0.6, -0.7, 0.3))}


def without_deep_nuclei(head: LeadField) -> LeadField:
    """The voxels that our peaks are chosen from, so that MNE's methods choose from the same."""
    voxels = np.flatnonzero([not name.startswith(DEEP_NUCLEI) for name in head.regions])
    regions = tuple(head.regions[voxel] for voxel in voxels)
    return replace(head, gain=head.gain[:, voxels], positions_mm=head.positions_mm[voxels], regions=regions)


def average_referenced(epochs: mne.BaseEpochs, reference: MneMethods) -> mne.BaseEpochs:
    """The same trials under the head's electrodes, with the average reference as a projector."""
    return mne.EpochsArray(epochs.get_data(list(reference.head.channels)), reference.info, tmin=epochs.tmin)


def dics_change(
    reference: MneMethods, during: mne.BaseEpochs, rest: mne.BaseEpochs, band: tuple[float, float]
) -> Array:
    """Each voxel's power over that at rest, through one filter for both."""
    sets = [average_referenced(epochs, reference) for epochs in (during, rest)]
    csd_during, csd_rest = (mne.time_frequency.csd_fourier(epochs, *band).mean() for epochs in sets)
    both = csd_during.copy()
    both._data = (len(during) * csd_during._data + len(rest) * csd_rest._data) / (len(during) + len(rest))
    options = {
        "pick_ori": "max-power",
        "reduce_rank": False,
        "real_filter": True,
        "rank": {"eeg": eeg_rank(reference.head)},
    }
    filters = mne.beamformer.make_dics(reference.info, reference.forward, both, reg=0.05, noise_csd=csd_rest, **options)
    powers = [mne.beamformer.apply_dics_csd(csd, filters)[0].data[:, 0] for csd in (csd_during, csd_rest)]
    return np.asarray(powers[0] / powers[1])


def lcmv_change(
    reference: MneMethods, during: mne.BaseEpochs, rest: mne.BaseEpochs, band: tuple[float, float]
) -> Array:
    sets = [average_referenced(epochs, reference).filter(*band) for epochs in (during, rest)]
    cov_during, cov_rest = (mne.compute_covariance(epochs).data for epochs in sets)
    common = (len(during) * cov_during + len(rest) * cov_rest) / (len(during) + len(rest))
    weights = reference.weights(reference.lcmv(common))
    return np.asarray((weights @ cov_during * weights).sum(axis=1) / (weights @ cov_rest * weights).sum(axis=1))


def eeg_rank(head: LeadField) -> int:
    return len(head.channels) - 1


def rap_music(reference: MneMethods, epochs: mne.BaseEpochs, n_dipoles: int) -> list[Array]:
    """On the average, low-passed at 40 Hz, with the noise before the event. It is told how many dipoles there are."""
    epochs = average_referenced(epochs, reference).filter(None, 40).apply_baseline((-0.2, 0))
    noise = mne.compute_covariance(epochs, tmax=0, method="ledoit_wolf", rank={"eeg": eeg_rank(reference.head)})
    dipoles = mne.beamformer.rap_music(epochs.average().crop(*SPAN), reference.forward, noise, n_dipoles=n_dipoles)
    return [1000 * dipole.pos[0] for dipole in dipoles]


def read_raw(path: Path, electrodes: int) -> Any:
    samples, channels, sfreq = people.read_run(path, people.AmplifierSetup(electrodes))
    raw = mne.io.RawArray(samples.T, mne.create_info(list(channels), sfreq, "eeg"))
    return raw.set_annotations(mne.read_annotations(path), emit_warning=False)


def movement_runs(data: Path) -> list[list[Path]]:
    """The two runs with real movements of each person whom contrasts were not tuned on."""
    firsts = sorted((data / "eegmmidb_more").glob("S*R03.edf"))[: people.most]
    if not firsts:
        raise SystemExit(f"{data} holds no eegmmidb_more/. docs/validation.md lists the data.")
    return [[first, first.with_stem(f"{first.stem[:5]}07")] for first in firsts]


def strongest_fall(result: Any) -> Array:
    return np.asarray(min(result.peaks, key=lambda peak: peak.statistic).mni_mm)


def strongest_falls(
    raws: list[Any], events: list[str], reference: MneMethods, span: tuple[float, float] = (0.5, 4.1)
) -> dict[str, Array]:
    """Where each method puts the strongest fall against T0."""
    sets = [mne.Epochs(raw, tmin=span[0], tmax=span[1], baseline=None, preload=True) for raw in raws]
    during, rest = (
        mne.EpochsArray(np.concatenate([epochs[names].get_data() for epochs in sets]), raws[0].info)
        for names in (events, ["T0"])
    )
    positions = reference.head.positions_mm
    return {
        "`contrast`": strongest_fall(contrast(raws, "T0", events=events, band=BAND)),
        "`contrast` without `--against`": strongest_fall(contrast(raws, events=events, band=BAND)),
        "MNE's DICS": positions[dics_change(reference, during, rest, BAND).argmin()],
        "MNE's LCMV": positions[lcmv_change(reference, during, rest, BAND).argmin()],
    }


def with_random_events(raw: Any, rng: np.random.Generator) -> Any:
    """Events of 2 s at random intervals, each of a random kind, half of them T0."""
    onsets = 3 + np.cumsum(rng.uniform(2, 5, 40))
    onsets = onsets[onsets < raw.times[-1] - 2]
    return raw.copy().set_annotations(mne.Annotations(onsets, 2, rng.permutation(np.resize(["T0", "T1"], len(onsets)))))


def add_rhythm(raws: list[Any], head: HeadModel, seed: int) -> tuple[list[Any], Array]:
    """A rhythm anywhere in the outer two thirds of the brain, at 0.3 of the EEG's amplitude, that halves during T1."""
    rng = np.random.default_rng(seed)
    changed = []
    visibility = np.linalg.norm(head.gain - head.gain.mean(axis=0), axis=(0, 2))
    place = rng.choice(head.positions_mm[visibility > np.percentile(visibility, 33)]) + rng.uniform(-2, 2, 3)
    pattern = mismatched_lead_field(head.channels, place[None], seed).gain[:, 0] @ rng.standard_normal(3)
    for raw in (with_random_events(raw, rng) for raw in raws):
        course = mne.filter.filter_data(rng.standard_normal(raw.n_times), raw.info["sfreq"], 9, 24)
        size = 0.3 * band_passed(raw.get_data().T, raw.info["sfreq"], BAND).std() / course.std() / pattern.std()
        for annotation in raw.annotations:
            inside = (raw.times >= annotation["onset"]) & (raw.times < annotation["onset"] + 2)
            course[inside] *= np.exp(0.25 * rng.standard_normal()) / (2 if annotation["description"] == "T1" else 1)
        added = mne.io.RawArray(raw.get_data() + size * np.outer(pattern, course), raw.info)
        changed.append(added.set_annotations(raw.annotations))
    return changed, place


def contrast_false_alarms(everyone: list[list[Path]], electrodes: int, each: int) -> list[str]:
    rng = np.random.default_rng(electrodes)
    alarms = []
    for paths in everyone:
        raws = [read_raw(path, electrodes) for path in paths]
        for _ in range(each):
            randomized = [with_random_events(raw, rng) for raw in raws]
            results = (contrast(randomized, against, events="T1", band=BAND, grid=15) for against in ("T0", None))
            alarms.append([result.peaks[0].p < 0.05 for result in results])
    return [f"{percent(share, 1)} of {len(alarms)}" for share in np.mean(alarms, axis=0)]


def measure_contrasts(data: Path) -> dict[str, str]:
    """Moving a fist, beside MNE's DICS and LCMV contrasts; and events that mean nothing."""
    everyone = movement_runs(data)
    hands: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    known: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for electrodes in CAPS:
        head = HeadModel.template(people.read_run(everyone[0][0], people.AmplifierSetup(electrodes)).channels)
        reference = MneMethods(head, 160.0)
        for seed, paths in enumerate(everyone):
            raws = [read_raw(path, electrodes) for path in paths]
            for name, place in strongest_falls(raws, ["T1", "T2"], reference).items():
                hands[name][electrodes].append(float(np.linalg.norm(HANDS - place, axis=1).min()))
            changed, true = add_rhythm(raws, head, seed)
            for name, place in strongest_falls(changed, ["T1"], reference, (0.5, 2.0)).items():
                known[name][electrodes].append(float(np.linalg.norm(true - place)))
    cells = {name: [*hands[name].values(), *known[name].values()] for name in hands}
    heading = [f"{what}, {n} electrodes" for what in ("Fists", "Added rhythm") for n in CAPS]
    return {
        "contrasts": table(
            ["", *heading],
            [[name, *(people.median_and_worst(c, np.max, "mm") for c in row)] for name, row in cells.items()],
        ),
        "false-contrasts": table(
            ["Electrodes", "With `--against`", "Against the time before"],
            [[n, *contrast_false_alarms(everyone, n, 10)] for n in CAPS],
        ),
    }


class EvokedCase(NamedTuple):
    raw: Any
    true_mm: Array

    @property
    def epochs(self) -> Any:
        return mne.Epochs(self.raw, tmin=-0.3, tmax=0.4, baseline=None, preload=True)


def add_response(path: Path, site: str | None, both: bool, seed: int, field: float = FIELD) -> EvokedCase:
    """Tones at random intervals. On each axis a source is moved by an SD of 3 mm, and turned by one of 15°."""
    rng = np.random.default_rng(seed)
    samples, channels, sfreq = people.read_run(path, people.DEFAULT_AMPLIFIER)
    onsets = np.rint(sfreq * (2 + 1.15 * np.arange(TRIALS) + rng.uniform(0, 0.3, TRIALS))) / sfreq
    places = np.zeros((0, 3))
    if site:
        sides = np.array([[-1, 1, 1], [1, 1, 1]])[slice(None) if both else [seed % 2]]
        places = sides * SITES[site][0] + 3 * rng.standard_normal(sides.shape)
        moments = sides * SITES[site][1] + 0.26 * rng.standard_normal(sides.shape)
        pattern = np.einsum("ksc,sc->k", mismatched_lead_field(channels, places, seed).gain, moments)
        pattern -= pattern.mean()
        after = np.arange(len(samples))[:, None] / sfreq - onsets
        course = np.exp(-0.5 * np.square((after - 0.1) / 0.02)).sum(axis=1)
        samples = samples + np.outer(course, pattern) * field / np.abs(pattern).max()
    raw = mne.io.RawArray(samples.T, mne.create_info(list(channels), sfreq, "eeg"))
    return EvokedCase(raw.set_annotations(mne.Annotations(onsets, 0, "tone")), places)


def evoked_cases(data: Path, site: str | None, both: bool = True, each: int = 1) -> Iterator[EvokedCase]:
    """On run 4 of each person whom responses were not tuned on."""
    for i, (first, _) in enumerate(movement_runs(data)):
        yield from (add_response(first.with_stem(f"{first.stem[:5]}04"), site, both, each * i + n) for n in range(each))


def evoked_peaks(source: Any, **more: Any) -> list[Array]:
    return [peak.mni_mm for peak in evoked(source, span=SPAN, **more).peaks]


def peaks_by_method(case: EvokedCase, reference: MneMethods) -> dict[str, list[Array]]:
    epochs = case.epochs
    return {
        "`evoked`": evoked_peaks(case.raw, events="tone"),
        "The average alone": evoked_peaks(epochs.average()),
        **{f"`--method {method}`": evoked_peaks(epochs, method=method) for method in ("alcmv", "sloreta")},
        "MNE's RAP-MUSIC": rap_music(reference, epochs, len(case.true_mm)),
    }


def _cell(errors: list[float]) -> str:
    median = np.median(errors)
    return f"{median:.0f} ({np.sum(np.array(errors) <= 20)})" if np.isfinite(median) else "–"


def evoked_false_alarms(data: Path, each: int = 10) -> list[str]:
    alarms = [
        [
            evoked(source, events="tone", span=SPAN, grid=15).peaks[0].p < 0.05
            for source in (case.raw, case.epochs.average())
        ]
        for case in evoked_cases(data, None, each=each)
    ]
    return [f"{percent(share, 1)} of {len(alarms)}" for share in np.mean(alarms, axis=0)]


def measure_responses(data: Path) -> dict[str, str]:
    """Known evoked responses added to real EEG, beside MNE's RAP-MUSIC; and events that mean nothing."""
    reference = MneMethods(without_deep_nuclei(HeadModel.template(CAP_24)), 160.0)
    columns = {
        "Both auditory": ("auditory", True),
        "Both visual": ("visual", True),
        "One auditory": ("auditory", False),
    }
    errors: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for column, (site, both) in columns.items():
        for case in evoked_cases(data, site, both):
            for name, found in peaks_by_method(case, reference).items():
                errors[name][column].append(float(matched_errors(case.true_mm, found).max()))
    return {
        "responses": table(["", *columns], [[name, *map(_cell, row.values())] for name, row in errors.items()]),
        "false-responses": table(["Single trials", "The average alone"], [evoked_false_alarms(data)]),
    }
