"""`ubms replay`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, TextIO

import typer

from ubms_host.cli.options import ColumnsOption
from ubms_host.cli.progress import progress
from ubms_host.output_files import check_outputs, replacing


def replay(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A recording, or a table from a cycler or another BMS.")
    ],
    board: Annotated[
        str | None,
        typer.Option(metavar="NAME_OR_FILE", help="A shipped board, or a board file, to replay under."),
    ] = None,
    cell: Annotated[
        str | None, typer.Option(metavar="NAME_OR_FILE", help="A shipped cell profile, or a profile file.")
    ] = None,
    capacity: Annotated[
        float | None, typer.Option(metavar="AH", help="Scale that profile to this capacity.")
    ] = None,
    soc: Annotated[
        float | None, typer.Option(metavar="PCT", help="A guess of the starting SoC, in percent.")
    ] = None,
    columns: ColumnsOption = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write the pack's estimates, a row a second.")
    ] = None,
    cells_csv: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each cell's, a row a cell a second.")
    ] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="OUT.html", help="Write the report: one page of charts.")
    ] = None,
) -> None:
    """Run a recording or a table through the firmware's core."""
    from ubms_host.replay.account import Account
    from ubms_host.replay.export import Export, cell_export, pack_export
    from ubms_host.replay.opening import open_replay
    from ubms_host.replay.report import Report

    check_outputs([file, *(Path(name) for name in (board, cell) if name)], [csv, cells_csv, report])
    with ExitStack() as stack:

        def create(path: Path) -> TextIO:
            return stack.enter_context(
                stack.enter_context(replacing(path)).open("w", newline="", encoding="utf-8")
            )

        run = open_replay(
            file, board, cell, soc, columns, capacity, stack.enter_context(progress("Replaying"))
        )
        account = Account(run)
        page = Report(run) if report else None
        readers: list[Account | Export | Report] = [account]
        readers += [pack_export(create(csv))] if csv else []
        readers += [cell_export(create(cells_csv), run)] if cells_csv else []
        readers += [page] if page else []
        for tick in run:
            for reader in readers:
                reader.add(tick)
        if page and report:
            page.write(stack.enter_context(replacing(report)))

    print(*account.lines(), sep="\n")
    for written in filter(None, (csv, cells_csv, report)):
        print(f"Wrote {written}")
    if run.difference:
        raise typer.Exit(1)
