"""Spellings of electrode names, sockets and references."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from alcmv_stream.forward import channel_names
from tests.support.data import CAP_24

SPELLINGS = ["{}", "{}.", "{}..", " {} ", "EEG {}", "EEG-{}", "EEG.{}", "EEG {}-REF", "{}-le", "{}-Avg", "{} (uV)"]


@given(
    st.sampled_from(channel_names.SITES_1005), st.sampled_from(SPELLINGS), st.sampled_from([str, str.upper, str.lower])
)
def test_every_site_is_recognized_however_it_is_spelt(site, spelling, case):
    assert channel_names.canonical_name(case(spelling.format(site))) == site


@pytest.mark.parametrize(
    ("label", "site"),
    [
        ("T5", "P7"),
        ("t3", "T7"),
        ("EEG T4-LE", "T8"),
        ("T6/P8", "P8"),
        ("fp1-le", "Fp1"),
        ("EEG Fp1-REF", "Fp1"),
        ("Fc5.", "FC5"),
        ("C3-A2", "C3"),
        ("Cz:M1", "Cz"),
        *((label, None) for label in ("Fp1-F7", "EEG C3-P3", "Ch1", "EEG 001", "12", "", "EOG Fp1", "X1", "C33")),
    ],
)
def test_labels_seen_in_the_wild(label, site):
    assert channel_names.canonical_name(label) == site


@pytest.mark.parametrize("form", ["{}{}", "1-{}{}", "{}{:02}", "EEG {}{}"])
@pytest.mark.parametrize("letters", ["A", "AB", "ABCD", "ABCDEFGH", "CD"])
def test_sockets_are_never_taken_for_sites(form, letters):
    labels = [form.format(letter, n) for letter in letters for n in range(1, 33)]
    assert not any(channel_names.match_channels(["Status", *labels, "EXG1"], channel_names.SITES_1005))


def test_sites_that_look_like_sockets_are_sites_among_their_like():
    labels = ["A1", "A2", "C3", "C4", "F3", "F4", "P3", "P4", "O1", "O2"]
    assert channel_names.match_channels(labels, channel_names.SITES_1005) == labels
    assert channel_names.match_channels([*CAP_24, "T1", "T2", "A1"], channel_names.SITES_1005) == [
        *CAP_24,
        None,
        None,
        "A1",
    ]


def test_a_montage_of_sockets_places_sockets_and_not_their_namesakes():
    cap = [f"{letter}{n}" for letter in "ABCD" for n in range(1, 33)]
    assert channel_names.match_channels([label.lower() for label in cap], cap) == cap
    assert not any(channel_names.match_channels(CAP_24, cap))


def test_a_reference_that_all_share_is_not_bipolar():
    sites = [site for site in CAP_24 if site != "Cz"]
    assert channel_names.match_channels([*(f"{site}-Cz" for site in sites), "Oz-Pz"], channel_names.SITES_1005) == [
        *sites,
        None,
    ]


def test_a_models_own_names_are_matched_loosely():
    assert channel_names.match_channels(["eeg001", "EEG 2", "T3"], ["EEG 001", "EEG 002", "t7"]) == [
        "EEG 001",
        "EEG 002",
        "t7",
    ]
