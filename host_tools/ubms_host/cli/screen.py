"""`ubms screen`"""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ubms_host.cli.options import ColumnsOption
from ubms_host.errors import BadInput
from ubms_host.output_files import check_outputs, replacing


class Method(StrEnum):
    TIGHTEST = "tightest"
    FUZZY = "fuzzy"


def screen(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILE...", help="Tables of edges, time series, recordings, and tables of capacities."
        ),
    ],
    pick: Annotated[int, typer.Option(min=1, metavar="N", help="How many cells to choose.")],
    modules: Annotated[
        int, typer.Option(min=1, metavar="M", help="Deal them into modules of even total resistance.")
    ] = 1,
    method: Annotated[
        Method, typer.Option(help="The cells most alike, or the top of the fuzzy class Low.")
    ] = Method.TIGHTEST,
    columns: ColumnsOption = None,
    csv: Annotated[
        Path | None, typer.Option(metavar="OUT.csv", help="Write each cell's class, score, rank and module.")
    ] = None,
) -> None:
    """Choose matched cells from their pulse tests."""
    from ubms_host.lab.screen import report
    from ubms_host.lab.screen.batch import line_up
    from ubms_host.lab.screen.selection import select
    from ubms_host.lab.screen.sources import read_tests

    check_outputs(files, [csv])
    tests, assumed = read_tests(files, columns)
    try:
        selection = select(line_up(tests), pick, modules, method.value)
    except BadInput as error:
        raise BadInput(f"{files[0]}{', ...' * (len(files) > 1)}: {error}") from error
    print(*assumed, *report.lines(selection), sep="\n")
    if csv:
        with replacing(csv) as partial:
            report.write_csv(selection, partial)
        print(f"Wrote {csv}")
