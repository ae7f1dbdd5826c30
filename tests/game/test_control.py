"""The guards of the control path, through a real web server and real sockets."""

import argparse
import json
import time
from contextlib import ExitStack
from types import SimpleNamespace

import msgpack
import pytest
import zmq
from pylsl import local_clock

from alcmv_stream.errors import InputError
from alcmv_stream.service.control import ClientRole, ControlServer
from alcmv_stream.service.publisher import Publisher
from tests.support.live import until
from tests.support.sockets import Refused, WebSocket


@pytest.fixture(scope="module")
def app(tmp_path_factory):
    assets = tmp_path_factory.mktemp("assets")
    rates = []
    (assets / "chief.html").write_text("<p>chief")

    def set_rate(rate: float):
        if rate > 1:
            raise InputError("A rate is at most 1.")
        rates.append(rate)
        return {"rate": rate, "t": control.t}

    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher("tcp://127.0.0.1:0"))
        publisher.keep("meta", {"sham": True})
        control = stack.enter_context(
            ControlServer({"chief": ClientRole("chief.html", ("meta",)), "trainee": ClientRole()})
        )
        control.on("chief", "set_rate", set_rate)
        control.on("chief", "break", lambda: 1 / 0)
        control.on("trainee", "receipt", lambda: None)
        control.show("chief", "early", {"n": 1})
        args = argparse.Namespace(view_port=0, allow_origin=["http://localhost:3000"])
        url = stack.enter_context(control.pages(args, publisher.address, assets=assets, public=False))

        def turn():
            publisher.greet()
            control.on_tick(local_clock())

        def page(role, topics="meta", **headers):
            return WebSocket(f"{url}ws?stamped&topics={topics}&secret={control.secrets.get(role, role)}", turn, headers)

        yield SimpleNamespace(control=control, rates=rates, page=page, turn=turn, url=url)


def ask(app, body):
    with zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(app.control.address)
        socket.send(body if isinstance(body, bytes) else msgpack.packb(body))
        until(lambda: app.turn() or socket.poll(0))
        return msgpack.unpackb(socket.recv())


def test_a_command_is_carried_out_over_either_socket(app):
    assert app.control.address.startswith("tcp://127.0.0.1:")
    with app.page("chief") as page:
        assert page.ask("set_rate", rate=0.5)["rate"] == 0.5
    before = local_clock()
    reply = ask(
        app, {"secret": app.control.secrets["chief"], "command": "set_rate", "rate": 1, "sent": time.time() - 1}
    )
    assert before - 1.01 < reply["t"] < local_clock() - 0.99
    assert app.rates[-2:] == [0.5, 1]


@pytest.mark.parametrize("role", ["", "guess", "%C3%A9", "trainee"])
def test_only_the_right_secret_commands_or_reads(app, role):
    count = len(app.rates)
    with app.page(role) as other, app.page("chief") as chief:
        app.control.show("chief", "state", {"sham": True})
        assert chief.next("meta")["sham"]
        assert chief.next("state")["sham"]
        assert not other.ask("set_rate", rate=0.1)["ok"]
        assert not other.ask("x", present={"chief": 9})["ok"]
        assert {message["topic"] for message in other.messages} == {"hello", "reply"}
    assert not ask(app, {"secret": app.control.secrets.get(role, role), "command": "set_rate", "rate": 0.1})["ok"]
    assert len(app.rates) == count


def test_another_site_is_refused_even_with_the_secret(app):
    for headers in ({"Origin": "http://localhost:4000"}, {"Origin": "null"}, {"Host": "example.org"}):
        with pytest.raises(Refused, match="403"):
            app.page("chief", **headers)
    with app.page("chief", Origin="http://localhost:3000") as page:
        assert page.next("hello")["role"] == "chief"


def test_a_late_page_gets_the_newest_and_is_counted(app):
    until(lambda: app.turn() or app.control.present("trainee") == 0)
    for n in range(3000):
        app.control.show("trainee", "display", {"n": n})
    app.control.show("trainee", "report", {"html": "x" * 1_000_000})
    with app.page("trainee") as page:
        assert len(page.next("report")["html"]) == 1_000_000
        page.next("display", n=2999)
        until(lambda: app.turn() or app.control.present("trainee") == 1)
    until(lambda: app.turn() or app.control.present("trainee") == 0)
    with app.page("chief") as page:
        assert page.next("early")["n"] == 1


def test_bad_commands_get_a_sentence_and_change_nothing(app):
    count = len(app.rates)
    known = {"secret": app.control.secrets["chief"], "command": "set_rate"}
    for body, words in [
        (b"\xc1", "msgpack map"),
        ([1], "msgpack map"),
        ({"secret": 7}, "secret"),
        (known, "'rate' is wrong. Missing"),
        (known | {"rate": "0.5"}, "'rate' is wrong"),
        (known | {"rate": float("nan")}, "finite"),
        (known | {"rate": 0.5, "more": 1}, "'more'"),
        (known | {"rate": 0.5, b"more": 1}, "text"),
        (known | {"rate": 2}, "at most 1"),
        (known | {"rate": 0.5, "sent": time.time() - 60}, "dropped"),
        (known | {"command": "set_rat"}, "Did you mean 'set_rate'"),
        (known | {"command": "break"}, "failed"),
    ]:
        assert words in ask(app, body)["error"]
    with app.page("chief") as page:
        for text in ("{", "[]", "[" * 5000, json.dumps({"rate": 10**30}), '{"command": "\\ud800"}'):
            page.send(text)
            assert "JSON object" in page.next("reply")["error"]
    assert len(app.rates) == count
