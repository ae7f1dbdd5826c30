"""`streams` on a live amplifier."""

import numpy as np
import pytest

from tests.support.devices import DEVICES
from tests.support.live import Amplifier, cli, volts_for


@pytest.mark.slow
def test_streams_points_out_mains_and_an_inverted_lead():
    device = DEVICES["smarting-24"]
    volts = volts_for(device, snr=0.5)
    mains = 29e-6 * np.sqrt(2) * np.sin(2 * np.pi * 50 * np.arange(len(volts)) / device.sfreq)
    volts[:, device.electrodes.index("F4")] += mains
    volts[:, device.electrodes.index("Pz")] *= -1
    with Amplifier(device=device, volts=volts) as amplifier:
        listing = cli("streams", "--stream", amplifier.name).stdout
    assert [line.split()[0] for line in listing.splitlines() if line.endswith("much mains")] == ["F4"]
    assert "Much mains at F4" in listing
    assert "Inverted, and left out: Pz" in listing
