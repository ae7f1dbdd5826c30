"""The measurements behind docs/validation.md, by subject. `scripts/validate.py` runs their sections."""

# The cap of the measurements and of the tests.
CAP_24 = tuple("Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz T9 T10 AFz CPz POz".split())  # noqa: SIM905
