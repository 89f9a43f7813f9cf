"""What goes in an emulated Pico's flash: the stock MicroPython image, and a filesystem behind it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ubms_host.errors import MissingExtra

FILES_AT = 0xA0000
_BLOCK_BYTES = 4096
_BLOCKS = 352
FILES_END = FILES_AT + _BLOCKS * _BLOCK_BYTES
NO_IMAGE = (
    "no MicroPython image for the emulated Pico. Download the RPI_PICO .uf2 from "
    "https://micropython.org/download/RPI_PICO/ into ~/.cache/ubms/, or name it in MICROPYTHON_UF2."
)


def find_image() -> Path | None:
    if named := os.environ.get("MICROPYTHON_UF2"):
        return Path(named) if Path(named).is_file() else None
    return max((Path.home() / ".cache" / "ubms").glob("*.uf2"), default=None)


def _mounted(content: bytes | None) -> Any:
    try:
        from littlefs import LittleFS, UserContext
    except ImportError as error:
        raise MissingExtra("littlefs", "emulator") from error
    context = UserContext(FILES_END - FILES_AT)
    if content:
        context.buffer[:] = content
    return LittleFS(context, block_size=_BLOCK_BYTES, block_count=_BLOCKS, prog_size=256)


def pack_files(files: Mapping[str, bytes]) -> bytes:
    filesystem = _mounted(None)
    for name, content in files.items():
        if folder := name.rpartition("/")[0]:
            filesystem.makedirs(folder, exist_ok=True)
        with filesystem.open(name, "wb") as file:
            file.write(content)
    return bytes(filesystem.context.buffer)


def unpack_files(content: bytes) -> dict[str, bytes]:
    filesystem, files = _mounted(content), {}
    for folder, _, names in filesystem.walk("/"):
        for name in names:
            path = f"{folder}/{name}".lstrip("/")
            with filesystem.open(path, "rb") as file:
                files[path] = bytes(file.read())
    return files
