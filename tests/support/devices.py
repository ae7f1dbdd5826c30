"""Made-up streams that are laid out as real amplifiers' are, with what the service must make of each."""

from dataclasses import dataclass, field
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np


@dataclass(frozen=True)
class Device:
    name: str
    sfreq: float
    labels: tuple[str, ...]  # "" where the stream gives none
    electrodes: tuple[str, ...]  # those to be used, as 10-05 names, in the stream's order
    columns: tuple[int, ...]  # where they are
    settings: dict = field(default_factory=dict)  # what the user has to add
    refusal: str = ""  # without those settings it is refused, and the message holds this
    kind: str = "EEG"
    types: tuple[str, ...] = ()  # per channel, where the stream gives them
    unit: str = "microvolts"
    layout: str = "channels/channel/label"
    per_volt: float = 1e6  # what it really sends
    offset: float = 0.0  # volts
    burst: int = 1  # samples that are delivered and stamped together
    epoch: float = 0.0  # added to its stamps

    def xml(self):
        """The header, as an inlet or an XDF file gives it."""
        info = Element("info")
        top = {"name": self.name, "type": self.kind, "channel_count": len(self.labels)}
        for tag, value in (top | {"nominal_srate": self.sfreq, "channel_format": "float32"}).items():
            SubElement(info, tag).text = str(value)
        self._describe(SubElement(info, "desc"), SubElement, _leaf)
        return tostring(info, encoding="unicode")

    def info(self, name=None, source_id="amplifier"):
        """The same header as a `pylsl.StreamInfo`."""
        import pylsl

        info = pylsl.StreamInfo(name or self.name, self.kind, len(self.labels), self.sfreq, "float32", source_id)
        node = type(info.desc())
        self._describe(info.desc(), node.append_child, node.append_child_value)
        return info

    def send(self, volts, first=0):
        """(n, len(electrodes)) volts as the device's samples. Its other channels count, from `first`."""
        samples = np.tile((first + np.arange(len(volts), dtype=float))[:, None] % 256, len(self.labels))
        offsets = self.offset * np.linspace(0.5, 1, len(self.columns))
        samples[:, self.columns] = (volts + offsets) * self.per_volt
        return samples

    def stamps(self, start, first, n):
        """The stamps of samples `first` to `first + n`, where sample 0 was taken at `start`."""
        index = first + np.arange(n)
        last_of_burst = index - index % self.burst + self.burst - 1
        return self.epoch + start + last_of_burst / self.sfreq - (last_of_burst - index) * 1e-5

    def _describe(self, desc, branch, leaf):
        if not self.layout:
            return
        *folders, item, tag = self.layout.split("/")
        parent = branch(desc, folders[0]) if folders else desc
        for i, label in enumerate(self.labels):
            channel = branch(parent, item)
            leaf(channel, tag, label)
            if self.unit:
                leaf(channel, "unit", self.unit)
            if self.types:
                leaf(channel, "type", self.types[i])


def _leaf(parent, tag, text):
    SubElement(parent, tag).text = text


def _device(name, sfreq, labels, electrodes, **more):
    """`labels` are parted by commas. `electrodes` has a word per channel; "-" is not used."""
    used = {i: site for i, site in enumerate(electrodes.split()) if site != "-"}
    labels = tuple(labels.split(",")) if isinstance(labels, str) else tuple(labels)
    return Device(name, sfreq, labels, tuple(used.values()), tuple(used), **more)


_SMARTING = "Fp1 Fp2 F3 F4 C3 C4 P3 P4 O1 O2 F7 F8 T7 T8 P7 P8 Fz Cz Pz M1 M2 AFz CPz POz"
_SMARTING_32 = "Fp1 Fp2 Fz F7 F8 FC1 FC2 Cz C3 C4 T7 T8 CPz CP1 CP2 CP5 CP6 TP9 TP10 Pz P3 P4 O1 O2"
_GYRO = ["GyroX", "GyroY", "GyroZ"]
_BIOSEMI_32 = (
    "Fp1 AF3 F7 F3 FC1 FC5 T7 C3 CP1 CP5 P7 P3 Pz PO3 O1 Oz " + "O2 PO4 P4 P8 CP6 CP2 C4 T8 FC6 FC2 F4 F8 AF4 Fp2 Fz Cz"
)
_EMOTIV = "AF3 F7 F3 FC5 T7 P7 O1 O2 P8 T8 FC6 F4 F8 AF4"
_NAMED = {"settings": {"labels": _SMARTING.replace(" ", ",")}, "refusal": "--labels"}

DEVICES = {
    "smarting-24": _device("Android_EEG_010001", 250, _SMARTING.split(), _SMARTING, unit=""),
    "smarting-27": _device("EEG", 250, [*_SMARTING.split(), *_GYRO], _SMARTING, unit=""),
    "smarting-32": _device(
        "Android_EEG_010002",
        250,
        [
            *_SMARTING_32.replace("TP", "Tp").split(),
            *_GYRO,
            "AccX",
            "AccY",
            "AccZ",
            "GPSLatitude",
            "GPSLongitude",
        ],
        _SMARTING_32,
        unit="",
    ),
    "dsi-24": _device(
        "WS-default",
        300,
        "P3,C3,F3,Fz,F4,C4,P4,Cz,Pz,Fp1,Fp2,T3,T5,O1,O2,X3,X2,F7,F8,X1,A2,T6,T4,TRG",
        "P3 C3 F3 Fz F4 C4 P4 Cz Pz Fp1 Fp2 T7 P7 O1 O2 - - F7 F8 - A2 P8 T8",
        types=("EEG",) * 24,
        burst=9,
    ),
    "cgx": _device(
        "CGX Quick-20r",
        500,
        "F7,Fp1,Fp2,F8,F3,Fz,F4,C3,Cz,P8,P7,Pz,P4,T3,P3,O1,O2,C4,T4,A2,ExG 1,ExG 2,ACC22,ACC23,ACC24,"
        "Packet Counter,TRIGGER",
        "F7 Fp1 Fp2 F8 F3 Fz F4 C3 Cz P8 P7 Pz P4 T7 P3 O1 O2 C4 T8 A2",
        types=("EEG",) * 27,
    ),
    "brain-products": _device(
        "actiCHamp-0001",
        5000,
        [*map(str, range(1, 25)), "AUX_1", "Markers"],
        _SMARTING,
        types=("EEG",) * 24 + ("AUX", "Marker"),
        **_NAMED,
    ),
    "biosemi": _device(
        "BioSemi",
        2048,
        ["Trig1", *(f"A{n}" for n in range(1, 33)), *(f"EX{n}" for n in range(1, 9))],
        f"- {_BIOSEMI_32}",
        types=("Trigger",) + ("EEG",) * 32 + ("EXG",) * 8,
        offset=0.02,
        settings={"preset": "biosemi"},
        refusal="--preset biosemi",
    ),
    "eego": _device("eegoSports 000001", 500, [f"Ch{n}" for n in range(24)], _SMARTING, per_volt=1.0, **_NAMED),
    "unicorn": _device(
        "UN-2020.01.01",
        250,
        [""] * 17,
        "Fz C3 Cz C4 Pz PO7 Oz PO8",
        kind="Data",
        layout="",
        offset=0.2,
        settings={"preset": "unicorn"},
        refusal="--labels",
    ),
    "openbci": _device(
        "obci_eeg1",
        125,
        [""] * 16,
        "Fp1 Fp2 C3 C4 P7 P8 O1 O2 F7 F8 F3 F4 T7 T8 P3 P4",
        layout="",
        offset=0.18,
        settings={"preset": "openbci"},
        refusal="--labels",
    ),
    "emotiv": _device(
        "EmotivDataStream-EEG",
        128,
        ["Timestamp", "Counter", "Interpolate", *_EMOTIV.split(), "HardwareMarker", "Markers"],
        f"- - - {_EMOTIV}",
        types=("EEG",) * 19,
        unit="",
        offset=0.0042,
    ),
    "neuroelectrics": _device("LSLOutletStreamName-EEG", 500, _BIOSEMI_32.split(), _BIOSEMI_32, layout="channel/name"),
}

# Refused whatever is added, with "4 usable electrodes".
MUSE = _device("Muse", 256, "TP9,AF7,AF8,TP10,Right AUX", "TP9 AF7 AF8 TP10", epoch=1.7e9)
