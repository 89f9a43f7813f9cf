"""`ubms log`"""

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from ubms_host.cli.options import OverwriteOption, PortOption, SecondsOption, TimeoutOption
from ubms_host.errors import UbmsError
from ubms_host.wording import counted


def log(
    out: Annotated[Path, typer.Argument(metavar="OUT.ubms", help="The recording to write.")],
    port: PortOption = None,
    seconds: SecondsOption = None,
    overwrite: OverwriteOption = False,
    timeout: TimeoutOption = None,
) -> None:
    """Record a board to a file, through unplugs and resets."""
    from rich.filesize import decimal

    from ubms.units import duration
    from ubms_host.device import ports
    from ubms_host.device.follower import Follower
    from ubms_host.device.link import Link
    from ubms_host.device.log import follow
    from ubms_host.device.log_file import LogFile

    def say(line: str) -> None:
        print(time.strftime("%Y-%m-%d %H:%M:%S"), line, flush=True)

    with (
        LogFile(out, overwrite) as file,
        Link(ports.find(port), timeout) as link,
        Follower(link, file) as follower,
    ):
        say(f"recording {link.port} to {out}; Ctrl-C stops")
        with suppress(KeyboardInterrupt):
            follow(follower, seconds, say)
    if not follower.ticks:
        raise UbmsError(f"{link.port}: the board sent no tick to record. Look at it with ubms monitor.")
    gaps = counted(follower.gaps, "gap") if follower.gaps else "no gaps"
    print(
        f"Recorded {counted(follower.ticks, 'tick')} over {duration(round(follower.seconds))}, with {gaps}: "
        f"{', '.join(map(str, file.paths))} ({decimal(file.size)})."
    )
