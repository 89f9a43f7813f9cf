"""The options that several commands share."""

from typing import Annotated

import typer

from ubms_host.replay.table import COLUMNS_HELP

PortOption = Annotated[
    str | None,
    typer.Option(
        "--port",
        metavar="PORT",
        envvar="UBMS_PORT",
        help="The board's serial port. Found by itself if there is one board.",
    ),
]
TimeoutOption = Annotated[
    float | None,
    typer.Option(
        "--timeout",
        min=0.1,
        max=86_400,
        metavar="SECONDS",
        help="How long to wait for a silent board. By default 30 for its first answer, then 180.",
    ),
]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Go on while current flows, although that opens the pack's switches.")
]
OverwriteOption = Annotated[bool, typer.Option("--overwrite", help="Replace the recording if it exists.")]
SecondsOption = Annotated[
    float | None,
    typer.Option(
        "--seconds", min=0.1, metavar="SECONDS", help="Stop after this long. Ctrl-C stops at any time."
    ),
]
ColumnsOption = Annotated[str | None, typer.Option("--columns", metavar="KEY=VALUE,...", help=COLUMNS_HELP)]
