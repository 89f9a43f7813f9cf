"""Recording unattended, with a line for each thing that happens."""

from collections.abc import Callable

from ubms_host.device.follower import Follower
from ubms_host.replay.events import Event
from ubms_host.replay.recording import Gap, Record, Session
from ubms_host.wording import counted, printable


def news(record: Record) -> str:
    if isinstance(record, Session):
        config = record.config
        cells = counted(config["cells"], "cell")
        return printable(f"{config.text('name')}, {cells}, ubms {record.header['firmware']}")
    if isinstance(record, Gap):
        return printable(f"gap: {record.reason}")
    return printable(str(record)) if isinstance(record, Event) else ""


def follow(follower: Follower, seconds: float | None, say: Callable[[str], None]) -> None:
    trouble = ""
    while not follower.is_done(seconds):
        for line in filter(None, map(news, follower.poll())):
            say(line)
        if follower.trouble and follower.trouble != trouble:
            say(
                "the port has closed"
                if follower.link.gone
                else f"the board is {follower.trouble}; waiting for it"
            )
        trouble = follower.trouble
