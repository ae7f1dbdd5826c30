"""How other code joins a running service: extensions, and the guarded path for commands from pages and programs.

The control socket listens on loopback only. Each role has a secret that is made at launch, and a role can send only
the commands that were registered for it. A command is a msgpack map over ZeroMQ; the web server passes on those of its
pages.
"""

import argparse
import logging
import secrets
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import msgpack
import zmq
from pydantic import ConfigDict, ValidationError, validate_call
from pylsl import local_clock

from alcmv_stream.errors import InputError, ServiceError, did_you_mean
from alcmv_stream.io.stream import Chunk, Marker
from alcmv_stream.results import Update
from alcmv_stream.service.raw_eeg import EegPacker
from alcmv_stream.viewer import launch
from alcmv_stream.viewer.launch import EEG_TOPIC, role_of_secret

if TYPE_CHECKING:
    from alcmv_stream.engine.session import Session


Fields = dict[str, Any]
Handler = Callable[..., Fields | None]

_MAX_COMMAND_AGE_S = 5.0  # whoever sent an older command has given up on it
_MAX_COMMANDS_PER_TICK = 16  # so that a flood cannot hold up the updates
_MAX_COMMAND_BYTES = 65536
_EVENTS = int(zmq.EVENTS)
_POLLIN = int(zmq.POLLIN)
_validate_arguments = validate_call(config=ConfigDict(strict=True, allow_inf_nan=False))


class ServiceExtension:
    """The hooks by which a visit, a game or a live contrast takes part in the service's loop.

    Every method is called on the service's own thread, between two updates, so none may take long.
    """

    def prepare(self) -> None:
        """Slow work before the first stream, such as building a head. It alone may take long."""

    def on_attach(self, session: "Session") -> None:
        """A stream was attached. After a restart of the same amplifier, the session is the same as before."""

    def on_updates(self, updates: list[Update]) -> None:
        """These updates are about to be published."""

    def on_samples(self, chunk: Chunk) -> None:
        """These samples, of every channel and in the stream's units, were localized, and their updates published."""

    def on_marker(self, marker: Marker) -> None:
        """An event has arrived, and was published."""

    def on_tick(self, now: float) -> None:
        """The loop has turned once, which it does at least 20 times a second, with or without a stream."""

    def warnings(self) -> list[str]:
        """Sentences for `status`."""
        return []


log = logging.getLogger(__name__)


class ClientRole(NamedTuple):
    """`page` is the file that `ControlServer.url` opens. `topics` are the service's that the role may read.

    With "eeg" among them, its pages may ask for raw EEG.
    """

    page: str = ""
    topics: tuple[str, ...] = ()


class ControlServer(ServiceExtension):
    """Takes commands, and sends each role's pages their own messages. Use it from the service's thread alone.

    `t` is when the command that is being run was sent, on the LSL clock.
    """

    def __init__(self, roles: Mapping[str, ClientRole]) -> None:
        self.secrets = {role: secrets.token_urlsafe(24) for role in roles}
        self.t = 0.0
        self._roles = dict(roles)
        self._relay_secret = secrets.token_urlsafe(24)
        self._handlers: dict[str, dict[str, Handler]] = {role: {} for role in roles}
        self._n_pages: dict[str, int] = {}
        self._unsent: dict[tuple[str, str], bytes] = {}
        self._relay_identity: bytes | None = None
        self._relay_gone = False
        self._base_url = ""
        self._session: Session | None = None
        self._eeg_is_wanted = False
        self._eeg_packer: EegPacker | None = None
        self._pack = msgpack.Packer(unicode_errors="replace", default=lambda number: number.tolist()).pack
        self._context = zmq.Context()
        self._socket = self._context.socket(zmq.ROUTER)
        self._socket.router_mandatory = True
        self._socket.maxmsgsize = _MAX_COMMAND_BYTES
        self._socket.bind("tcp://127.0.0.1:*")
        self.address = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def on(self, role: str, command: str, handler: Handler) -> None:
        """Let `role` send `command`, whose fields are checked against the annotations of `handler`.

        What the handler returns joins the reply. It refuses by raising `InputError`.
        """
        self._handlers[role][command] = _validate_arguments(handler)

    def show(self, role: str, topic: str, message: Mapping[str, Any]) -> None:
        """Send to the pages of one role, and keep for those that open later. The newest of a topic wins."""
        self._unsent[role, topic] = self._pack({"role": role, "topic": topic, "message": message})
        self._flush()

    def present(self, role: str) -> int:
        """The number of open pages."""
        return self._n_pages.get(role, 0)

    def url(self, role: str) -> str:
        """The address of a role's page. Its secret is in the fragment, which browsers leave out of their requests."""
        return f"{self._base_url}{self._roles[role].page}#secret={self.secrets[role]}"

    @contextmanager
    def pages(
        self,
        args: argparse.Namespace,
        address: str,
        keys: Path | None = None,
        *,
        assets: Path | None = None,
        public: bool = True,
        urgent: bool = True,
    ) -> Iterator[str]:
        """Serve the pages of the service at `address` while the block runs. Gives the server's URL.

        The web server yields the processor to the service, unless its pages are `urgent`, as feedback is.
        """
        site = replace(
            launch.site_from_arguments(args, address, keys),
            assets=str(assets) if assets else None,
            public=public,
            urgent=urgent,
            control=self.address,
            relay_secret=self._relay_secret,
            secrets=self.secrets,
            topics={name: list(role.topics) for name, role in self._roles.items()},
        )
        with launch.serve_in_child(site) as self._base_url:
            while self._relay_identity is None:
                if not self._socket.poll(60_000):
                    raise ServiceError("The web server started but does not answer. Start the command again.")
                self.on_tick(local_clock())
            yield self._base_url

    def on_attach(self, session: "Session") -> None:
        self._session = session
        self._eeg_packer = None

    def on_samples(self, chunk: Chunk) -> None:
        if not (self._eeg_is_wanted and self._session and self._relay_identity):
            self._eeg_packer = None
            return
        self._eeg_packer = self._eeg_packer or EegPacker(self._session)
        if message := self._eeg_packer.add(chunk):
            body = self._pack({"topic": EEG_TOPIC, "message": message})
            with suppress(zmq.ZMQError):  # the web server is behind, or has gone
                self._socket.send_multipart([self._relay_identity, body], zmq.NOBLOCK)

    def on_tick(self, now: float) -> None:
        for _ in range(_MAX_COMMANDS_PER_TICK):
            if not self._socket.get(_EVENTS) & _POLLIN:  # type: ignore[operator]
                break
            *envelope, body = self._socket.recv_multipart()
            if reply := self._handle(envelope[0], body):
                with suppress(zmq.ZMQError):  # the sender has gone, or reads no replies
                    self._socket.send_multipart([*envelope, self._pack(reply)], zmq.NOBLOCK)
        self._flush()

    def warnings(self) -> list[str]:
        if self._relay_gone:
            return ["The web server has ended, so no page can be shown. Start the command again."]
        return []

    def close(self) -> None:
        self._socket.close(linger=100)
        self._context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _handle(self, sender: bytes, body: bytes) -> Fields | None:
        """The reply to one message. The web server's own messages, which count its pages, get none."""
        try:
            fields = msgpack.unpackb(body)
            command_id = fields.pop("id", None)
            secret = fields.pop("secret", None)
        except (ValueError, TypeError, AttributeError):
            return {"id": None, "ok": False, "error": "A command is one msgpack map, with `secret` and `command`."}
        if role_of_secret(secret, {"relay": self._relay_secret}):
            self._relay_identity = sender
            self._n_pages = fields["present"]
            self._eeg_is_wanted = fields["wants_eeg"]
            return None
        if not isinstance(command_id, int | str):
            command_id = None
        try:
            result = self._run_command(role_of_secret(secret, self.secrets), fields)
            return {**(result or {}), "id": command_id, "ok": True}
        except InputError as error:
            reason = str(error)
        except ValidationError as error:
            first = error.errors()[0]
            field = str(first["loc"][0]) if first["loc"] else ""
            reason = f"The field {field!r} is wrong. {first['msg']}."
        except Exception:  # one failed command is no reason to end a person's session
            log.exception("A command failed.")
            reason = "The command failed inside the service. Its terminal says why."
        return {"id": command_id, "ok": False, "error": reason}

    def _run_command(self, role: str | None, fields: Fields) -> Fields | None:
        if role is None:
            raise InputError("The secret is missing or wrong. The service makes a new one each time it starts.")
        command = str(fields.pop("command", ""))
        sent = fields.pop("sent", None)
        handlers = self._handlers[role]
        if command not in handlers:
            hint = did_you_mean(command[:40], handlers) or f" The commands are: {', '.join(handlers) or 'none'}."
            raise InputError(f"There is no command {command[:40]!r} for this client.{hint}")
        if not all(isinstance(key, str) for key in fields):
            raise InputError("The names of a command's fields must be text.")
        age = max(0.0, time.time() - sent) if isinstance(sent, int | float) else 0.0
        if age > _MAX_COMMAND_AGE_S:
            raise InputError("The service was busy for too long, so the command was dropped. Send it again.")
        self.t = local_clock() - age
        return handlers[command](**fields)

    def _flush(self) -> None:
        """Send what `show` was given to the web server, as far as its socket takes it."""
        while self._unsent and self._relay_identity:
            key = next(iter(self._unsent))
            try:
                self._socket.send_multipart([self._relay_identity, self._unsent[key]], zmq.NOBLOCK)
            except zmq.Again:
                return
            except zmq.ZMQError:
                self._relay_identity = None
                self._n_pages = {}
                self._relay_gone = True
            del self._unsent[key]
