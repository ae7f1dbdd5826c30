"""Every amplifier's stream, through real LSL."""

import pytest

from tests.support.devices import DEVICES, MUSE
from tests.support.live import Amplifier, Service, cli, error, flags, free_address, volts_for
from tests.support.signals import BACK, HAND


@pytest.mark.parametrize("key", DEVICES)
@pytest.mark.slow
def test_its_source_is_found(key):
    device = DEVICES[key]
    place = BACK if key in ("unicorn", "emotiv") else HAND
    # Strong enough that a sparse cap finds it in whichever stretch of the signal the service happens to join,
    # and long enough that its first window comes before the seam, where the signal starts again with a step.
    with Amplifier(device=device, volts=volts_for(device, place, 30, snr=6)) as amplifier:
        if device.refusal:
            refused = cli("run", "--stream", amplifier.name, "--bind", free_address())
            assert (refused.returncode, device.refusal in refused.stderr) == (2, True)
        with Service("--stream", amplifier.name, *flags(device.settings)) as service:
            meta = service.client.next("meta")
            updates = service.client.warm()
            status = service.client.next("status")
            log = service.stderr
    assert meta["channels"] == list(device.electrodes)
    assert meta["sfreq"] <= 300
    assert error(updates, place) < (25 if len(device.electrodes) < 16 else 10)
    assert status["gaps"] == log.count("Skipped")  # none but those of a loaded machine
    assert status["bad_channels"] == []
    assert ("look like V" in " ".join(status["warnings"])) == (key == "eego")
    assert ("Timestamp, Counter" in log) == (key == "emotiv")


@pytest.mark.slow
def test_four_electrodes_are_refused():
    import numpy as np

    with Amplifier(device=MUSE, volts=np.zeros((10, 4))):
        done = cli("run", "--bind", free_address())
        listing = cli("streams")
    assert (done.returncode, listing.returncode) == (2, 0)
    assert "4 usable electrodes" in done.stderr
    assert "4 usable electrodes" in listing.stdout
