"""The errors that reach a user as a line or two, and the exit status of each."""


class UbmsError(Exception):
    """The run failed. The message names the cause and the mend."""

    exit_status = 1


class BadInput(UbmsError):
    """A file or an argument is wrong. The message names the file, the place and the mend."""

    exit_status = 2


class MissingExtra(BadInput):
    """An optional package is not installed."""

    def __init__(self, needed: str | None, extra: str) -> None:
        super().__init__(
            f'this needs {needed}, from the {extra} extra. In the ubms folder run: pip install ".[{extra}]"'
        )
