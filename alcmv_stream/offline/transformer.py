"""`alcmv_stream.SourceSignals`: the regions' virtual electrodes as a scikit-learn transformer."""

from typing import Any, Self

import mne
import numpy as np

from alcmv_stream.errors import InputError, import_optional
from alcmv_stream.io.readers.mne_objects import applied_projectors
from alcmv_stream.offline.arguments import head_from_info, reword_errors_for_python
from alcmv_stream.offline.region_signals import fit_filters, region_settings
from alcmv_stream.preprocessing.subspace import header_projectors
from alcmv_stream.results import Array

try:
    from sklearn.base import BaseEstimator, TransformerMixin
except ImportError:  # `from alcmv_stream import *` must work without the extra, so only making one fails
    BaseEstimator, TransformerMixin = (type(name, (), {}) for name in ("BaseEstimator", "TransformerMixin"))

# Of the courses' RMS. Chosen: too small to show in a correlation, and large enough for a Riemannian mean to converge.
_NOISE_FLOOR = 2e-3


class SourceSignals(TransformerMixin, BaseEstimator):
    """Turn epochs of EEG into the time courses of regions, inside a scikit-learn pipeline.

    `fit` gives each region one LCMV filter, as `signals` does, from the training epochs alone and without their labels.

    More regions than the EEG has dimensions would have a singular covariance, which Riemannian classifiers refuse. The
    missing dimensions are therefore filled with a fixed signal at 0.2 % of the courses' RMS, orthogonal to each epoch.
    That equals diagonal loading of the covariance, provided that an epoch has more samples than there are regions.

    Parameters
    ----------
    info : mne.Info
        The channels of the epochs, with their sampling rate, positions, bad channels and projectors.
    regions : str | list
        As for `signals`.
    band : str | tuple of float | None
        The band to which the filters are tuned and the result is band-passed, with zero phase. By default they are
        tuned to 4 to 40 Hz, and nothing is band-passed.
    montage : str | mne.channels.DigMontage | None
        Electrode positions, in place of those in `info`.
    forward : mne.Forward | path-like | None
        A head model, in place of the template.

    Attributes
    ----------
    filters_ : ndarray, shape (n_regions, n_channels)
        The spatial filters in A·m per volt, with zeros for the channels that are not used.
    region_names_ : list of str
        The name of each row.

    Examples
    --------
    >>> decoder = make_pipeline(SourceSignals(epochs.info, regions="atlas", band=(8, 30)), Covariances(), MDM())
    >>> cross_val_score(decoder, epochs.get_data(), epochs.events[:, 2])
    """

    def __init__(
        self, info: Any, regions: Any = "atlas", *, band: Any = None, montage: Any = None, forward: Any = None
    ) -> None:
        import_optional("sklearn", "train")
        self.info = info
        self.regions = regions
        self.band = band
        self.montage = montage
        self.forward = forward

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the filters.

        Parameters
        ----------
        X : ndarray, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Volts, with all the channels of `info`.
        y : None
            Not used.

        Returns
        -------
        SourceSignals
            This transformer.
        """
        volts = self._check_epochs(X)
        given = {"band": self.band, "montage": self.montage, "forward": self.forward}
        with reword_errors_for_python():
            settings = region_settings(self.regions, {key: value for key, value in given.items() if value is not None})
            head, self._columns = head_from_info(self.info, settings)
            projectors = header_projectors(applied_projectors(self.info), self._columns)
            self._filters = fit_filters(head, volts[:, self._columns], self.info["sfreq"], projectors, settings)
        self.region_names_ = self._filters.names
        self.filters_ = np.zeros((len(self.region_names_), volts.shape[1]))
        self.filters_[:, np.array(self._columns)[self._filters.picks]] = self._filters.weights

        courses = np.nan_to_num(self._filters.apply(volts[:, self._columns]))
        variances, axes = np.linalg.eigh(np.atleast_2d(np.mean([np.cov(epoch) for epoch in courses], axis=0)))
        self._floor = _NOISE_FLOOR * np.sqrt(variances.mean())
        self._missing_axes = axes[:, variances < self._floor**2]
        self._present_axes = axes[:, variances >= self._floor**2]
        return self

    def transform(self, X: Any) -> Array:
        """Give the regions' time courses.

        Parameters
        ----------
        X : ndarray, shape (n_epochs, n_channels, n_times) | mne.Epochs
            Volts, with all the channels of `info`.

        Returns
        -------
        ndarray, shape (n_epochs, n_regions, n_times)
            Dipole moments in A·m.
        """
        import_optional("sklearn.utils.validation", "train").check_is_fitted(self)
        courses = self._filters.apply(self._check_epochs(X)[:, self._columns])
        n_regions, n_missing = self._missing_axes.shape
        n_times = courses.shape[2]
        if n_missing and n_times > n_regions:
            filler = np.random.default_rng(0).standard_normal((n_missing, n_times))
            for epoch in courses:
                # QR makes each row of the filler orthogonal to the mean, to the epoch's courses and to the other rows.
                rows = np.vstack([np.ones(n_times), self._present_axes.T @ np.nan_to_num(epoch), filler])
                orthonormal = np.linalg.qr(rows.T)[0].T[-n_missing:]
                epoch += self._floor * np.sqrt(n_times) * self._missing_axes @ orthonormal
        return courses

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Give the regions' names, in the order of the second axis."""
        return np.array(self.region_names_, object)

    def _check_epochs(self, epochs: Any) -> Array:
        if not isinstance(self.info, mne.Info):
            raise InputError(f"Expected an mne.Info, such as epochs.info, but got {type(self.info).__name__}.")
        if (
            isinstance(epochs, list) and epochs and isinstance(epochs[0], mne.BaseEpochs)
        ):  # as cross-validation cuts them
            return np.concatenate([self._check_epochs(each) for each in epochs])
        if isinstance(epochs, mne.BaseEpochs):
            if epochs.ch_names != self.info["ch_names"] or epochs.info["sfreq"] != self.info["sfreq"]:
                raise InputError("These epochs have other channels or another rate than info. Give their own info.")
            epochs = epochs.get_data(verbose="error")
        volts = np.asarray(epochs, float)
        if volts.ndim != 3 or volts.shape[1] != self.info["nchan"] or not volts.size:
            raise InputError(
                f"Expected (n_epochs, {self.info['nchan']}, n_times), with every channel of info, but got the shape "
                f"{volts.shape}. Give epochs.get_data() together with that same epochs.info."
            )
        return volts
