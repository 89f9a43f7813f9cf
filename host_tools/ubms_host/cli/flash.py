"""`ubms flash`"""

from typing import Annotated

import typer

from ubms_host.cli.options import ForceOption, PortOption, TimeoutOption
from ubms_host.cli.progress import progress
from ubms_host.wording import printable


def flash(
    board: Annotated[str, typer.Option(metavar="NAME_OR_FILE", help="A shipped board, or a board file.")],
    port: PortOption = None,
    config_only: Annotated[
        bool,
        typer.Option("--config-only", help="Leave out the ubms package: the board has it from mip."),
    ] = False,
    force: ForceOption = False,
    timeout: TimeoutOption = None,
) -> None:
    """Put the firmware on a board.

    Compile, copy, verify, restart, and confirm that it runs. The pack is switched off meanwhile.
    """
    from ubms_host.config.board import load_board
    from ubms_host.device import bundle, ports
    from ubms_host.device.flash import flash as flash_board
    from ubms_host.device.link import Link

    loaded = load_board(board)
    files = bundle.build(loaded)
    if config_only:
        files = bundle.without_package(files)
    size_kb = sum(map(len, files.values())) / 1024
    print(printable(f"Compiled {loaded.name}: {len(files)} files, {size_kb:.0f} KB."), flush=True)
    with Link(ports.find(port), timeout) as link, progress(f"Flashing {link.port}") as done:
        flashed = flash_board(loaded, files, link, force, done)

    plan = flashed.plan
    if flashed.frozen:
        print("The ubms package is frozen into the board's image, so only the other files were copied.")
    for script, name in plan.keep.items():
        print(f"The board's former {script} is kept there as {name}.")
    if plan.remove:
        print(printable(f"Removed as stale: {', '.join(plan.remove)}."))
    rest = f"; {len(plan.unchanged)} more were unchanged" if plan.unchanged else ""
    print(f"Files copied and verified: {len(plan.copy)} ({flashed.copied_bytes / 1024:.0f} KB){rest}.")
    print(f"ubms {flashed.identity.version} is running as {flashed.identity.board}.\n\n{flashed.status}")
