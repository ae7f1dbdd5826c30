import re
from dataclasses import replace

import mne
import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.errors import InputError
from alcmv_stream.forward.channel_names import SITES_1005
from alcmv_stream.forward.montage import montage_names
from alcmv_stream.io.amplifiers import PRESETS
from alcmv_stream.io.channels import select_channels
from alcmv_stream.io.stream import StreamHeader, parse_header
from alcmv_stream.settings import Settings
from tests.support.data import CAP_24, recording
from tests.support.devices import DEVICES, MUSE
from tests.support.recordings import load


def header(labels, types=None, sfreq=250.0):
    return StreamHeader("Amp", sfreq, tuple(labels), tuple(types or ["EEG"] * len(labels)), ("",) * len(labels))


def refusal(stated, known=None, **settings):
    with pytest.raises(InputError) as caught:
        select_channels(stated, Settings(**settings), known)
    return str(caught.value)


def suggested(flag, message):
    """The value that a message gives for a flag, as a person would paste it."""
    return re.findall(rf"--{flag} ([\w,-]*\w)", message)[-1]


def sockets(count):
    return ["Trig1", *(f"{'ABCDEFGH'[i // 32]}{i % 32 + 1}" for i in range(count)), "EX1", "EX2"]


@pytest.mark.parametrize("device", DEVICES.values(), ids=DEVICES)
def test_each_amplifier_gives_its_electrodes_and_lists_the_rest(device):
    stated = parse_header(device.xml())
    if device.settings:
        assert device.refusal in refusal(stated)
    selection = select_channels(stated, Settings(**device.settings))
    assert (selection.names, selection.columns) == (device.electrodes, device.columns)
    assert selection.sfreq == device.sfreq
    assert len(selection.left_out) == len(device.labels) - len(device.columns)


def test_a_timestamp_and_a_counter_typed_eeg_are_left_out():
    left_out = select_channels(parse_header(DEVICES["emotiv"].xml()), Settings()).left_out
    assert left_out["Timestamp"] == left_out["Counter"] == left_out["Interpolate"] == "not EEG"


def test_four_electrodes_are_too_few():
    assert "4 usable electrodes (TP9, AF7, AF8, TP10); localizing needs at least 8" in refusal(parse_header(MUSE.xml()))


@given(st.permutations([*CAP_24, "ECG", "AccX", "Fp1 impedance", "Cz_quality", "", ""]))
def test_electrodes_are_found_in_any_order_among_other_channels(labels):
    selection = select_channels(header(labels), Settings())
    assert [labels[i] for i in selection.columns] == list(selection.names)
    assert sorted(selection.names) == sorted(CAP_24)
    assert len(selection.left_out) == 6


@given(
    st.lists(st.one_of(st.sampled_from(SITES_1005), st.text(max_size=8)), max_size=30),
    st.sampled_from([None, *PRESETS]),
)
def test_any_labels_are_used_once_each_or_refused_with_a_remedy(labels, preset):
    try:
        found = select_channels(header(labels), Settings(preset=preset)).names
    except InputError as error:
        found, message = None, str(error)
    if found is None:
        assert "--" in message or "export" in message
        assert message.isprintable()
    else:
        assert len(set(found) & set(SITES_1005)) == len(found) >= 8


def test_bipolar_channels_are_refused_by_name(caplog):
    chain = [f"{a}-{b}" for a, b in zip(["Fp1", *CAP_24[1:10]], ["F7", *CAP_24[11:20]], strict=True)]
    assert re.search(r"bipolar.*Fp1-F7.*--labels", refusal(header(chain)))
    selection = select_channels(header(["Fp1-F7", *CAP_24[1:]]), Settings())
    assert selection.names == tuple(CAP_24[1:])
    assert "bipolar" in selection.left_out["Fp1-F7"]
    assert "Fp1-F7" in caplog.text


def test_each_side_against_its_own_ear_is_not_one_reference():
    labels = [f"{site}-A{1 + i % 2}" for i, site in enumerate(CAP_24[:16])]
    assert "several references" in refusal(header(labels))


def test_an_electrode_claimed_twice_is_refused_with_labels_that_work():
    stated = header([*CAP_24, "T3"])
    message = refusal(stated)
    assert "13 ('T7') and 25 ('T3')" in message
    assert select_channels(stated, Settings(labels=suggested("labels", message))).names == tuple(CAP_24)


def test_a_type_leaves_a_channel_out_until_it_is_picked():
    stated = header(CAP_24, ["EOG"] + ["EEG"] * 23)
    assert "--pick" in select_channels(stated, Settings()).left_out["Fp1"]
    assert select_channels(stated, Settings(pick=CAP_24[:8])).names == tuple(CAP_24[:8])
    stated = header(CAP_24, ["misc"] * 24)
    assert select_channels(stated, Settings(pick=suggested("pick", refusal(stated)))).names == tuple(CAP_24)


def test_picks_are_spelt_freely_and_checked():
    stated = header([f"{site.capitalize()}." for site in CAP_24])
    assert select_channels(stated, Settings(pick="cz, T5,t6,FP1,Fp2,O1,O2,Pz")).columns == (0, 1, 8, 9, 14, 15, 17, 18)
    assert "Did you mean 'Fp1'" in refusal(stated, pick=[*CAP_24[2:], "Fp11"])
    assert "Name more in --pick" in refusal(stated, pick="Cz,Pz")


def test_labels_that_are_out_of_step_are_refused_with_labels_that_work():
    stated = header(sockets(32)[:25])
    message = refusal(stated, labels=CAP_24)
    assert "'Trig1'" in message
    assert select_channels(stated, Settings(labels=suggested("labels", message))).columns == tuple(range(1, 25))
    assert "out of step" in refusal(header([*"12345678", "Accel X"]), labels=["", *CAP_24[:8]])
    assert "gives 24 names, but 'Amp' has 9 channels" in refusal(header([""] * 9), labels=CAP_24)


def test_labels_can_make_an_electrode_of_an_auxiliary_input():
    assert len(select_channels(header([*CAP_24[:8], "AUX1"]), Settings(labels=CAP_24[:9])).names) == 9


def test_doubtful_labels_get_a_warning(caplog):
    selection = select_channels(header(CAP_24), Settings(labels=["Fp2", "Fp1", "F33", "-", *CAP_24[4:]]))
    assert selection.names[:3] == ("Fp2", "Fp1", "C3")
    assert "Fp1 as Fp2" in caplog.text
    assert "'F33', which has no known position" in caplog.text


@pytest.mark.parametrize("count", [16, 32, 64])
def test_the_biosemi_preset_is_wired_as_mnes_caps(count):
    stated = header(sockets(count))
    selection = select_channels(stated, Settings(preset=suggested("preset", refusal(stated))))
    assert list(selection.names) == mne.channels.make_standard_montage(f"biosemi{count}").ch_names


@pytest.mark.parametrize("labels", [sockets(128), sockets(256), [f"E{n + 1}" for n in range(128)]])
def test_a_dense_cap_is_refused_with_the_montage_that_works(labels):
    montage = suggested("montage", refusal(header(labels)).partition("; otherwise")[0])
    selection = select_channels(header(labels), Settings(montage=montage), montage_names(montage))
    assert list(selection.names) == [label for label in labels if not label.startswith(("Trig", "EX"))]


def test_sockets_on_a_cap_of_another_size_get_a_warning(caplog):
    select_channels(header(sockets(64)), Settings(montage="biosemi128"), montage_names("biosemi128"))
    assert "another place on a cap of another size" in caplog.text


@pytest.mark.parametrize(
    ("preset", "count"), [(n, c) for n, p in PRESETS.items() if not p.by_socket for c in p.layouts]
)
def test_a_preset_names_bare_channels_and_says_so(preset, count, caplog):
    selection = select_channels(header([""] * count), Settings(preset=preset))
    assert len(selection.names) == len(PRESETS[preset].layouts[count].replace("-", "").split())
    assert "assumes the usual cap" in caplog.text
    assert select_channels(header(CAP_24), Settings(preset=preset)).names == tuple(CAP_24)


@pytest.mark.parametrize(
    ("name", "preset"), [("devices/dsi24_bcipy_rawdata.csv", "DSI24"), ("formats/biosemi_test.bdf", "biosemi")]
)
def test_presets_agree_with_real_headers(name, preset):
    real = load(recording(name))[0].header
    bare = sockets(64)[1:65] if preset == "biosemi" else [""] * len(real.labels)
    assumed = select_channels(replace(header(bare), sfreq=real.sfreq), Settings(preset=preset))
    assert assumed.names == select_channels(real, Settings()).names[:64]


def test_a_preset_that_does_not_fit_is_refused():
    assert "Did you mean 'unicorn'" in refusal(header([""] * 8), preset="unicron")
    assert "it knows 8 or 16 channels" in refusal(header([""] * 12), preset="openbci")


def test_limits():
    assert "--sfreq" in refusal(header(CAP_24, sfreq=0.0))
    assert "outside the limits" in refusal(header(CAP_24, sfreq=1e6))
    assert select_channels(header(CAP_24, sfreq=0.0), Settings(sfreq=100_000)).sfreq == 100_000
    many = [f"EEG {n:03}" for n in range(600)]
    assert "the limit is 512" in refusal(header(many), many)


def test_current_source_density_is_refused_by_type_or_unit_even_when_picked():
    by_unit = [replace(header(CAP_24), units=(unit,) * 24) for unit in ("V/m²", "uV/cm^2", "µV/m2")]
    for stated in (header(CAP_24, ["csd"] * 24), header(CAP_24, ["CSD", *["EEG"] * 23]), *by_unit):
        assert "current source density" in refusal(stated, pick=CAP_24)
    beside = header([*CAP_24, "Hjorth"], [*["EEG"] * 24, "csd"])
    assert select_channels(beside, Settings()).names == tuple(CAP_24)
