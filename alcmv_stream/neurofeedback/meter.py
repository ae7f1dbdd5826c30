"""Summing up a visit's updates over spans of half a second, from which its reports are made."""

import math
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from alcmv_stream.forward.leadfield import LeadField, brain_covariance
from alcmv_stream.inverse.lcmv import minimum_norm_power_form
from alcmv_stream.inverse.updates import Frame
from alcmv_stream.neurofeedback.individual_alpha import posterior_covariance, source_spectra
from alcmv_stream.neurofeedback.trainer import FeedbackTrainer, is_clean
from alcmv_stream.results import Array, Feedback

SPAN = 0.5  # seconds; chosen, not fitted
ALPHA_BAND = (8.0, 13.0)  # Hz
_FREQ_STEP = 0.5  # Hz
_ALPHA_FREQS = np.arange(ALPHA_BAND[0], ALPHA_BAND[1] + _FREQ_STEP, _FREQ_STEP)
_TUNABLE_FREQS = np.arange(1.0, 22.0 + _FREQ_STEP, _FREQ_STEP)  # all that `around_alpha` can reach


class _BaselineSpan(NamedTuple):
    """What it takes to measure a clean span again in another band."""

    t: float
    updates: list[int]  # the clean ones, counted from the start of the baseline
    spectra: Array  # (2, n_freqs), of the region and of the far half


class SpanMeter:
    """Measures the feedback, and band power in the trained region and in the half of the brain farthest from it.

    Both places use fixed minimum-norm filters, so that their changes can be compared. So does posterior alpha, which
    shows closed eyes. If the band is `tunable`, band power comes from each span's spectrum and not from the engine's
    band-pass, so that the baseline can be measured again once the band is known.
    """

    def __init__(self, head: LeadField, voxels: Array, sfreq: float, step: float, tunable: bool = False) -> None:
        distances, _ = cKDTree(head.positions_mm[voxels]).query(head.positions_mm)
        far_voxels = np.flatnonzero(distances >= np.median(distances))
        self._source_covs = [brain_covariance(head.gain[:, picks]) for picks in (voxels, far_voxels)]
        self._source_covs.append(posterior_covariance(head))
        self._brain_cov = head.brain_covariance
        self._sfreq = sfreq
        self._step = step
        self._tunable = tunable
        self._band = ALPHA_BAND  # the trainer's, from the first update on
        self._good = np.zeros(0)  # the channels that `_power_forms` were made for
        self._power_forms: list[Array] = []  # of the region, the far half and the back of the brain
        self._baseline_spans: list[_BaselineSpan] = []
        self._withheld: Counter[str] = Counter()  # updates, by reason; "" counts those that could be rewarded
        self._sums: dict[str, float] = {}
        self._forget_clean_updates()

    @property
    def full(self) -> bool:
        return self._withheld.total() * self._step >= SPAN - 1e-9

    def add(self, frame: Frame, trainer: FeedbackTrainer, given: Feedback) -> None:
        if frame.good is not self._good:
            self._good = frame.good
            self._power_forms = [minimum_norm_power_form(cov, self._brain_cov, frame.good) for cov in self._source_covs]
            self._forget_clean_updates()  # they include the channel that has just been marked as bad
        self._band = trainer.band
        self._withheld[trainer.withheld] += 1
        terms = {
            "given": given.value,
            "threshold": given.threshold,
            "rewarded": given.reward,
            "muscle_uv": frame.muscle_uv,
            "eyes_uv": frame.eyes_uv,
        }
        if is_clean(trainer.withheld):
            terms["value"] = trainer.value
            self._samples.append(np.where(frame.good, frame.samples, 0.0))
            self._broadband.append(np.where(frame.good, frame.broadband, 0.0))
            if trainer.phase == "baseline":
                self._baseline_updates.append(trainer.n_baseline_updates - 1)
        for name, term in terms.items():
            self._sums[name] = self._sums.get(name, 0.0) + (term if math.isfinite(term) else 0.0)

    def take(self, t: float) -> dict[str, Any] | None:
        """The measured fields of the `VisitSpan` that ends at `t`, or None if it has no update."""
        n_updates = self._withheld.total()
        if not n_updates:
            return None
        span: dict[str, Any] = {
            "seconds": n_updates * self._step,
            "rewarded": self._sums["rewarded"] * self._step,
            "withheld": {reason: count * self._step for reason, count in self._withheld.items() if reason},
        }
        for name in ("given", "threshold", "muscle_uv", "eyes_uv"):
            span[name] = self._sums[name] / n_updates
        if 2 * len(self._samples) > n_updates:
            span["value"] = self._sums["value"] / len(self._samples)
            span["region_db"], span["elsewhere_db"], span["alpha_db"] = self._powers_db(t)
        self._withheld = Counter()
        self._sums = {}
        self._forget_clean_updates()
        return span

    def retune(self, band: tuple[float, float], values: list[float]) -> list[tuple[float, float, float, float]]:
        """`BaselineAlpha.retuned`, given the value that each update of the baseline would have had in `band`."""
        rows = []
        for t, updates, spectra in self._baseline_spans:
            value = float(np.mean([values[update] for update in updates]))
            region_db, elsewhere_db = _band_power_db(spectra, band)
            rows.append((t, float(f"{value:.6g}"), round(region_db, 4), round(elsewhere_db, 4)))
        return rows

    def _powers_db(self, t: float) -> list[float]:
        *band_forms, posterior_form = self._power_forms
        broadband_uv = 1e6 * np.concatenate(self._broadband)
        alpha = source_spectra(broadband_uv, [posterior_form], _ALPHA_FREQS, self._sfreq).sum() * _FREQ_STEP
        if self._tunable:
            spectra = source_spectra(broadband_uv, band_forms, _TUNABLE_FREQS, self._sfreq)
            if self._baseline_updates:
                self._baseline_spans.append(_BaselineSpan(t, self._baseline_updates, spectra))
            return [*_band_power_db(spectra, self._band), _decibels(alpha)]
        samples_uv = 1e6 * np.concatenate(self._samples)
        cov = samples_uv.T @ samples_uv / len(samples_uv)
        return [*(_decibels((form * cov).sum()) for form in band_forms), _decibels(alpha)]

    def _forget_clean_updates(self) -> None:
        self._samples: list[Array] = []  # one (cy, n_channels) array for each clean update, band-passed
        self._broadband: list[Array] = []  # the same before the band-pass
        self._baseline_updates: list[int] = []
        self._sums["value"] = 0.0


def _band_power_db(spectra: Array, band: tuple[float, float]) -> list[float]:
    in_band = np.abs(_TUNABLE_FREQS - np.clip(_TUNABLE_FREQS, *band)) <= _FREQ_STEP / 2
    return [_decibels(power) for power in spectra[:, in_band].sum(axis=1) * _FREQ_STEP]


def _decibels(power: float) -> float:
    return 10 * math.log10(max(power, 1e-30))
