import json
from dataclasses import replace

import pytest

from alcmv_stream.errors import InputError
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import StreamHeader, choose_eeg_stream, parse_header
from alcmv_stream.settings import Settings
from tests.support.data import recording
from tests.support.devices import DEVICES

EEG = parse_header(DEVICES["smarting-24"].xml())
MARKERS = StreamHeader("Markers", 0.0, ("",), ("Markers",), ("",))
MOTION = StreamHeader("Motion", 250.0, ("",) * 9, ("Accelerometer",) * 9, ("",) * 9)


def xml(tag, value):
    if isinstance(value, list):
        return "".join(xml(tag, item) for item in value)
    inner = "".join(xml(*item) for item in value.items()) if isinstance(value, dict) else value
    return f"<{tag}>{inner}</{tag}>"


def test_a_real_smarting_header_and_its_preset_agree():
    stored = json.loads(recording("devices/smarting32_header.json").read_text("utf-8"))
    header = parse_header(xml("info", stored["info"] | {"desc": stored["desc"]}))
    assert (header.sfreq, header.manufacturer) == (250, "mBrainTrain")
    selection = select_channels(header, Settings())
    assert selection.names == DEVICES["smarting-32"].electrodes
    assert len(selection.left_out) == 8
    assert select_channels(replace(header, labels=("",) * 32), Settings(preset="smarting")).names == selection.names


@pytest.mark.parametrize(("described", "labels"), [(2, ("C1", "C2", "")), (4, ("", "", ""))])
def test_a_description_of_the_wrong_length_names_nothing_doubtful(described, labels):
    channels = [{"label": f"C{n + 1}"} for n in range(described)]
    info = {"channel_count": 3, "nominal_srate": "250,0", "desc": {"channels": {"channel": channels}}}
    header = parse_header(xml("info", info))
    assert (header.labels, header.sfreq) == (labels, 250)


@pytest.mark.parametrize("count", ["0", "-1", "4000000000", "nan", "many"])
def test_an_absurd_channel_count_is_refused_before_allocating(count):
    with pytest.raises(InputError, match="the limit is 1 to 2,048"):
        parse_header(xml("info", {"channel_count": count}))


def test_broken_xml_is_refused():
    with pytest.raises(InputError, match="not valid XML"):
        parse_header("<info><name>")


@pytest.mark.parametrize("device", DEVICES)
def test_the_eeg_is_chosen_among_markers_motion_and_impedances(device):
    header = parse_header(DEVICES[device].xml())
    impedances = replace(EEG, name="Impedances", types=("Impedance",) * 24)
    assert choose_eeg_stream([MARKERS, MOTION, impedances, header], None) == 3


def test_two_amplifiers_need_a_name():
    headers = [EEG, replace(EEG, name="Other"), MARKERS]
    assert choose_eeg_stream(headers, "other") == 1
    with pytest.raises(InputError, match='--stream "Other"'):
        choose_eeg_stream(headers, None)
    with pytest.raises(InputError, match="Did you mean 'Other'"):
        choose_eeg_stream(headers, "Otter")
    with pytest.raises(InputError, match="Stop all but one"):
        choose_eeg_stream([EEG, EEG], EEG.name)
    with pytest.raises(InputError, match="None of the streams looks like EEG"):
        choose_eeg_stream([MARKERS, MOTION], None)
