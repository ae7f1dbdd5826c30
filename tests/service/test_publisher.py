"""The publisher and `Subscriber`, over real sockets."""

import subprocess
import sys
import time

import pytest
import zmq

from alcmv_stream import InputError, Subscriber
from alcmv_stream.service import sockets, wire
from alcmv_stream.service.publisher import Publisher
from tests.support.live import Client, cli, free_address, until


def reaches(publisher, subscriber, **fields):
    def sent():
        publisher.greet()
        publisher.send("sources", fields)
        return fields.items() <= (subscriber.latest() or {}).items()

    return until(sent)


def test_latest_is_the_newest_however_seldom_it_is_read():
    with Publisher(free_address()) as publisher, Subscriber(publisher.address) as subscriber:
        assert subscriber.latest() is None
        reaches(publisher, subscriber, n=-1)
        for n in range(300):
            publisher.send("sources", {"n": n, "sources": [{"mni_mm": [1.0, 2.0, 3.0]}]})
        time.sleep(1)
        assert (subscriber.latest().n, subscriber.latest()["sources"][0].mni_mm) == (299, [1, 2, 3])
        assert subscriber.latest(max_age=0.1) is None


def test_a_client_starts_first_and_outlives_a_restart():
    address = free_address()
    with Subscriber(address) as subscriber:
        for life in range(2):
            with Publisher(address) as publisher:
                assert reaches(publisher, subscriber, life=life)


def test_a_subscriber_that_never_reads_holds_nothing_up():
    with Publisher(free_address()) as publisher, zmq.Context() as context, context.socket(zmq.SUB) as dead:
        dead.linger = 0
        dead.rcvhwm = 1
        dead.subscribe(b"")
        dead.connect(publisher.address)
        with Subscriber(publisher.address) as subscriber:
            reaches(publisher, subscriber, n=0)
            for _ in range(20_000):  # far more than any buffer holds
                publisher.send("marker", {"label": "x" * 2000})
            assert reaches(publisher, subscriber, n=1)


def test_the_map_is_wanted_only_by_name():
    with Publisher(free_address()) as publisher, Client(publisher.address) as everything:
        publisher.keep("meta", {})
        until(lambda: publisher.greet() or everything.take() or everything.of("meta"))
        assert not publisher.wanted("map")
        with Subscriber(publisher.address, "map"):
            until(lambda: publisher.greet() or publisher.wanted("map"))
        until(lambda: publisher.greet() or not publisher.wanted("map"))


def test_no_nan_is_sent_and_no_topic_begins_another():
    frame = wire.Encoder().frame("sources", {"v": 1, "a": [float("nan"), {"b": float("-inf")}]})
    assert wire.decode(frame).a == [0, {"b": 0}]
    assert wire.as_json({"a": float("nan")}) == '{"a":0.0}'
    assert not any(a != b and b.startswith(a) for a in wire.TOPICS for b in wire.TOPICS)


def test_only_an_allowed_key_receives(tmp_path):
    ours = tmp_path / "ours"
    theirs = tmp_path / "theirs"
    assert cli("keys", ours, "--client", "game").returncode == cli("keys", theirs).returncode == 0
    stranger = theirs / "clients" / "client"
    (stranger / "service.key").write_bytes((ours / "service.key").read_bytes())  # it knows whom to ask
    with (
        Publisher(free_address(), ours) as publisher,
        Subscriber(publisher.address) as plain,
        Subscriber(publisher.address, keys=stranger) as unknown,
        Subscriber(publisher.address, keys=ours / "clients" / "game") as allowed,
    ):
        for n in range(30):
            reaches(publisher, allowed, n=n)
        assert plain.receive(0.3) is unknown.receive(0.3) is None
    with pytest.raises(InputError, match="already exists"):
        sockets.add_client_keys(ours, "game")


def test_binding_wider_warns_unless_there_are_keys(tmp_path, caplog):
    sockets.make_service_keys(tmp_path)
    for address, folder, warned in (("127.0.0.1", None, False), ("*", tmp_path, False), ("*", None, True)):
        Publisher(f"tcp://{address}:0", folder).close()
        assert ("open to the network" in caplog.text) == warned


@pytest.mark.parametrize("address", ["5556", "127.0.0.1:5556", "tcp://127.0.0.1:99999", "ws://127.0.0.1:1", ""])
def test_a_wrong_address_is_refused_with_an_example(address):
    for opening in (Publisher, Subscriber):
        with pytest.raises(InputError, match="tcp://"):
            opening(address)


def test_a_game_loads_no_numerical_stack():
    code = "import sys; from alcmv_stream import Subscriber; Subscriber(sys.argv[1]).close(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code, free_address()], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numba", "mne", "pylsl", "numpy", "scipy", "pydantic"} & set(loaded)
