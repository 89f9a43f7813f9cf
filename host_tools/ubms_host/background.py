"""A loop in a thread of its own, whose failure reaches the thread that started it."""

import threading
from collections.abc import Callable


class Background:
    """`work` is given a function that says when to stop."""

    def __init__(self, work: Callable[[Callable[[], bool]], None]) -> None:
        self._work = work
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._failure: Exception | None = None

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def check(self) -> None:
        """Raise the exception that ended the work, if one did."""
        if self._failure:
            raise self._failure

    def _run(self) -> None:
        try:
            self._work(self._stopping.is_set)
        except Exception as error:
            self._failure = error
