"""The inverse methods, by the name that `--method` takes."""

from alcmv_stream.inverse.beamformer import Alcmv
from alcmv_stream.inverse.dipole_fit import MultiDipole
from alcmv_stream.inverse.method import InverseMethod
from alcmv_stream.inverse.minimum_norm import Sloreta, Wmne
from alcmv_stream.inverse.sms_loreta import SmsLoreta

METHODS: dict[str, type[InverseMethod]] = {
    "alcmv": Alcmv,
    "wmne": Wmne,
    "sloreta": Sloreta,
    "sms-loreta": SmsLoreta,
    "multi-dipole": MultiDipole,
}
