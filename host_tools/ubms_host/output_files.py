"""Files that a command writes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ubms_host.errors import BadInput


def check_outputs(inputs: list[Path], outputs: list[Path | None]) -> None:
    """Refuse a name that would cost the user an input, a recording or another output."""
    taken = {path.resolve() for path in inputs}
    for path in filter(None, outputs):
        if path.resolve() in taken or (path.suffix == ".ubms" and path.exists()):
            raise BadInput(f"{path}: writing there would overwrite data. Give another name.")
        _check_place(path)
        taken.add(path.resolve())


def check_new(path: Path, overwrite: bool) -> None:
    """For what cannot be made again: a file that exists is replaced only when the user asks."""
    _check_place(path)
    if path.exists() and not overwrite:
        raise BadInput(f"{path}: the file exists. Give another name, or add --overwrite.")


def _check_place(path: Path) -> None:
    if path.is_dir() or not path.parent.is_dir():
        raise BadInput(f"{path}: cannot be written. Give a file's name, in a folder that exists.")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only if all goes well."""
    if path.is_symlink() or (path.exists() and not path.is_file()):  # such as /dev/stdout
        yield path
        return
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
