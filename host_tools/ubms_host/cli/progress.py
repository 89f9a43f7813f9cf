"""A progress bar on standard error, which becomes a few plain lines where there is no terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Give a function that takes the fraction done."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(escape(label), total=1)
            yield lambda done: bar.update(task, completed=done)
        return

    shown = 0

    def show_quarters(done: float) -> None:
        nonlocal shown
        if int(done * 4) > shown:
            shown = min(int(done * 4), 4)
            print(f"{label} [{'#' * 5 * shown:<20}] {25 * shown} %", file=sys.stderr, flush=True)

    yield show_quarters
