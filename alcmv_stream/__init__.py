"""Live EEG source localization.

The names below are the whole public Python interface. Each loads on first use, so that a game
which imports only `Subscriber` never loads the numerical stack.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from alcmv_stream.engine.engine import Engine
    from alcmv_stream.epochs.api import contrast, evoked
    from alcmv_stream.errors import InputError
    from alcmv_stream.forward.head_model import HeadModel
    from alcmv_stream.offline.api import localize
    from alcmv_stream.offline.region_signals import signals
    from alcmv_stream.offline.transformer import SourceSignals
    from alcmv_stream.service.subscriber import Subscriber
    from alcmv_stream.settings import Settings

__version__ = "0.2.0"
__all__ = [
    "Engine",
    "HeadModel",
    "InputError",
    "Settings",
    "SourceSignals",
    "Subscriber",
    "contrast",
    "evoked",
    "localize",
    "signals",
]

_HOMES = {
    "Engine": "engine.engine",
    "HeadModel": "forward.head_model",
    "InputError": "errors",
    "Settings": "settings",
    "SourceSignals": "offline.transformer",
    "Subscriber": "service.subscriber",
    "contrast": "epochs.api",
    "evoked": "epochs.api",
    "localize": "offline.api",
    "signals": "offline.region_signals",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
