"""Whose amplifier is followed after ours has gone."""

import itertools

import pytest

from alcmv_stream.io.lsl.discovery import ResolvedStream, StreamChooser
from alcmv_stream.io.stream import parse_header
from tests.support.devices import DEVICES

_UIDS = itertools.count()


def stream(source_id, name="Amp", host="desk"):
    """Each call is another launch of the amplifier's program."""
    header = parse_header(DEVICES["smarting-24"].xml().replace("Android_EEG_010001", name))
    return ResolvedStream(str(next(_UIDS)), None, header, source_id, host)


def following(ours, *others, name=None):
    chooser = StreamChooser(name, "")
    chooser.set_attached(chooser.choose([ours]))
    chooser.note_other_streams([ours, *others], delivering=True)
    return chooser


@pytest.mark.parametrize("name", [None, "amp"])
def test_another_amplifier_of_the_same_name_is_not_followed_after_its_restart(name):
    chooser = following(stream("a"), stream("b"), name=name)
    theirs = stream("b")
    ours = stream("a")
    assert chooser.choose([theirs]) is None
    assert "another person's" in chooser.explain_ignored([theirs])
    assert chooser.choose([theirs, ours]) is ours


@pytest.mark.parametrize("ids", ["abcd", "aaaa", [""] * 4], ids=["new at each launch", "all the same", "none"])
def test_a_new_stream_is_ours_only_while_the_other_is_still_there(ids):
    ours, theirs, new, _ = map(stream, ids)
    chooser = following(ours, theirs)
    assert chooser.choose([new]) is None
    assert chooser.choose([theirs, new]) is new


def test_alone_an_amplifier_may_change_its_source_id_or_its_name():
    for new in (stream("b"), stream("b", "Other")):
        assert following(stream("a")).choose([new]) is new


def test_one_that_has_kept_its_source_id_is_expected_to_keep_it():
    chooser = following(stream("a"))
    chooser.set_attached(chooser.choose([stream("a")]))
    assert chooser.choose([stream("b")]) is None


def test_a_stream_on_another_computer_is_not_ours():
    assert following(stream("a")).choose([stream("a", host="next door")]) is None


def test_a_stream_that_appears_beside_our_silent_one_needs_its_source_id():
    ours = stream("a")
    chooser = following(ours)
    theirs = stream("b")
    again = stream("a")
    chooser.note_other_streams([ours, theirs], delivering=False)
    assert chooser.choose([ours, theirs], ours.uid) is None
    chooser.note_other_streams([ours, theirs, again], delivering=False)
    assert chooser.choose([ours, theirs, again], ours.uid) is again
