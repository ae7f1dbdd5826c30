"""`.jsonl`: the messages of the live service, one a line."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alcmv_stream.publish import messages, wire
from alcmv_stream.publish.files.job import Format, Job, Sink, Step


@contextmanager
def _write(drafts: Sequence[Path], job: Job) -> Iterator[Sink]:
    stamp, channels = wire.Numbering().stamp, job.meta["channels"]
    with drafts[0].open("w", encoding="utf-8", newline="\n") as file:

        def put(topic: str, message: dict[str, Any]) -> None:
            file.write(wire.as_json({"topic": topic, **stamp(topic, message)}) + "\n")

        def add(step: Step) -> None:
            nonlocal channels
            markers = deque(step.markers)
            for b, update in enumerate([*step.sheet.updates(), None]):
                while markers and markers[0][0] <= b:
                    put("marker", messages.marker(markers.popleft()[1]))
                for topic, message in messages.of_update(update, update.t) if update else ():
                    put(topic, message)
            if step.status:
                now = [name for name in job.engine.head.channels if name not in step.status["bad_channels"]]
                if now != channels:
                    channels = now
                    put("meta", job.meta | {"channels": channels})
                put("status", step.status)

        put("meta", job.meta)
        yield add


FORMAT = Format((".jsonl",), _write, needs_status=True)
