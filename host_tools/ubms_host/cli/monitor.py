"""`ubms monitor`"""

import sys
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ubms_host.cli.options import OverwriteOption, PortOption, SecondsOption, TimeoutOption


def monitor(
    port: PortOption = None,
    record: Annotated[Path | None, typer.Option(metavar="OUT.ubms", help="Record while showing.")] = None,
    overwrite: OverwriteOption = False,
    plain: Annotated[
        bool, typer.Option("--plain", help="Print a line a second, as without a terminal.")
    ] = False,
    seconds: SecondsOption = None,
    timeout: TimeoutOption = None,
) -> None:
    """Watch a board live.

    Show its cells, limits, faults and trends, and take commands for its console.
    """
    from ubms_host.device import ports
    from ubms_host.device.follower import Follower
    from ubms_host.device.link import Link
    from ubms_host.device.log_file import LogFile
    from ubms_host.device.watch import Watch

    with ExitStack() as stack:
        file = stack.enter_context(LogFile(record, overwrite)) if record else None
        link = stack.enter_context(Link(ports.find(port), timeout))
        watch = Watch(stack.enter_context(Follower(link, file)), seconds)
        if plain or not (sys.stdin.isatty() and sys.stdout.isatty()):
            with suppress(KeyboardInterrupt, BrokenPipeError):
                watch.print_lines(partial(print, flush=True))
        else:
            from ubms_host.device.monitor import Monitor

            with watch:
                if failure := Monitor(watch).run():
                    raise failure
    if file and file.size:
        print(f"Recorded to {', '.join(map(str, file.paths))}.", file=sys.stderr)
