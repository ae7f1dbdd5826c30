"""The inverse methods, by the name that `--method` takes.

Adding a method
---------------
1. Write its class in a module of this folder. Start from the base that fits:

   ``InverseMethod``, in `inverse.method`
       Any method. Write `locate`, which reads `self.batch` and `self.noise`, and fills `self.found`.
       `beamformer.Alcmv` is an example. `peak_search.PeakSearch` finds the peaks of a quadratic map quickly.
   ``MinimumNormMethod``, in `inverse.minimum_norm`
       Filters that do not depend on the data. Give the depth weighting, and whether to standardize.
   ``DipoleMethod``, in `inverse.dipole_fit`
       A few dipoles that explain the window. Write `search`, which returns their voxels. The base class adds scores,
       orientations, filters and maps. A single-dipole scan is complete as this::

           class SingleDipole(DipoleMethod):
               DEFAULT_LOADING = 1.5

               def search(self) -> list[int]:
                   explained = self.problem.explained_power([], self.problem.patterns)
                   return [int(explained.argmax())]

2. List it in `METHODS` below, and among the choices of `Settings.method`.
3. Its threshold needs no work: `inverse.significance` runs the method on simulated background. If it errs by more than
   the beamformer does, give it a factor in `inverse.sources.METHOD_RADIUS_FACTORS`.
4. The tests that run over `METHODS`, and `scripts/validate.py`, now include it. Describe it in docs/method.md.

`evoked` works on averages and not on a sliding window, so it has its own methods, in `epochs.evoked`.
"""

from alcmv_stream.inverse.dipole_fit import MultiDipole
from alcmv_stream.inverse.method import InverseMethod
from alcmv_stream.inverse.minimum_norm import Sloreta, Wmne
from alcmv_stream.inverse.pairs import PairedAlcmv
from alcmv_stream.inverse.sms_loreta import SmsLoreta

METHODS: dict[str, type[InverseMethod]] = {
    "alcmv": PairedAlcmv,
    "wmne": Wmne,
    "sloreta": Sloreta,
    "sms-loreta": SmsLoreta,
    "multi-dipole": MultiDipole,
}
