"""Host tools for ubms: flash, monitor, log, replay, simulate, and the offline mathematics."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ubms_host.replay.opening import open_replay

__all__ = ["open_replay"]


def __getattr__(name: str) -> Any:
    """Imported on first use, so that a command loads only what it needs."""
    if name != "open_replay":
        raise AttributeError(name)
    from ubms_host.replay.opening import open_replay

    return open_replay
