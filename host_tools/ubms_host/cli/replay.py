"""`ubms replay`"""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, TextIO

import typer

from ubms_host.cli.outputs import check_outputs, replacing
from ubms_host.cli.progress import progress
from ubms_host.replay.table import COLUMNS_HELP


def replay(
    file: Annotated[Path, typer.Argument(help="A recording, or a table from a cycler or another BMS.")],
    board: Annotated[
        str | None, typer.Option(help="A shipped board or a board file, to ask what if.")
    ] = None,
    cell: Annotated[str | None, typer.Option(help="A shipped cell profile or a profile file.")] = None,
    capacity: Annotated[float | None, typer.Option(help="Scale that profile to this many Ah.")] = None,
    soc: Annotated[float | None, typer.Option(help="A guess of the starting SoC, in percent.")] = None,
    columns: Annotated[str | None, typer.Option(help=COLUMNS_HELP)] = None,
    csv: Annotated[Path | None, typer.Option(help="Write the pack's estimates, a row a second.")] = None,
    cells_csv: Annotated[Path | None, typer.Option(help="Write each cell's, a row a cell a second.")] = None,
    report: Annotated[Path | None, typer.Option(help="Write one self-contained HTML page.")] = None,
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
