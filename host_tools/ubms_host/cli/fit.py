"""`ubms fit`"""

from pathlib import Path
from typing import Annotated

import typer

from ubms_host.cli.options import ColumnsOption
from ubms_host.cli.progress import progress
from ubms_host.output_files import check_new, check_outputs, replacing
from ubms_host.wording import printable


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Cycler tests of one cell: a slow one, and dynamic ones."),
    ],
    out: Annotated[Path, typer.Option(metavar="PROFILE.toml", help="The profile to write.")],
    sheet: Annotated[
        Path | None,
        typer.Option(
            metavar="SHEET.toml", help="A TOML file with the data sheet's ratings table, and a credit."
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="OUT.html", help="The page of plots. By default PROFILE.fit.html, beside the profile."
        ),
    ] = None,
    columns: ColumnsOption = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the profile if it exists.")] = False,
) -> None:
    """Make a cell profile from cycler tests."""
    from ubms_host.lab.fit import assemble, fitting, report

    plot = plot or out.parent / f"{out.stem}.fit.html"
    check_outputs([*files, *filter(None, [sheet])], [out, plot])
    if out.is_file() and out.stat().st_size:
        check_new(out, overwrite)
    with progress("Fitting") as show:
        result = fitting.fit(files, out.stem, sheet, columns, show)
    for path, text in ((out, assemble.to_toml(result.profile)), (plot, report.page(result))):
        with replacing(path) as partial:
            partial.write_text(text, encoding="utf-8")
    for line in (*report.lines(result), f"Wrote {out} and {plot}"):
        print(printable(line))
