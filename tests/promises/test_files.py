"""What users rely on when they give a file. Add to it; change nothing in it."""

import numpy as np

from alcmv_stream.io.markers import MarkerStreamDecoder as MarkerStream
from alcmv_stream.io.markers import TriggerDecoder as Triggers
from alcmv_stream.io.readers.formats import RECORDING_FORMATS as FORMATS
from alcmv_stream.io.stream import StreamHeader as Header

ENDINGS = (
    ".edf .bdf .rec .gdf .xdf .xdfz .xdf.gz .csv .tsv .txt .asc .vhdr .ahdr .fif .fif.gz .set .mff .raw .cnt .cdt .dap "
    ".eeg .lay .data .dat .nedf .nxe .mat .mefd .ns3 .ncs .sqd .con .ds"
)


def test_the_endings_that_are_read():
    assert set(ENDINGS.split()) <= {ending for kind in FORMATS for ending in kind.endings}


def test_the_labels_that_scripts_give_to_events_and_classes():
    triggers = Triggers(Header("amp", 100, ("Status", "DIN1", "DIN2"), ("",) * 3, ("",) * 3))
    samples = np.repeat([[0, 0, 0], [3, 1, 7]], 10, axis=0)
    assert [marker.label for marker in triggers(samples, np.arange(20))] == ["3", "DIN1", "DIN2/7"]
    assert MarkerStream("Markers", 0)([[1.0, 7.0, 0.0]], [0])[0].label == "1 7 0"
