"""Opens a file for replay, under the configuration that the user asks for."""

from collections.abc import Callable
from pathlib import Path

from ubms import config as compiled
from ubms.config import Config
from ubms_host.config.board import board_for_cells, load_board, nearest_sensors, shipped_boards
from ubms_host.config.limits import Limits
from ubms_host.config.profile import load_profile
from ubms_host.errors import BadInput
from ubms_host.replay.of_recording import RecordingReplay
from ubms_host.replay.of_table import TableReplay
from ubms_host.replay.recording import is_recording
from ubms_host.replay.replay import Replay
from ubms_host.replay.table import open_table
from ubms_host.shipped import CELLS
from ubms_host.wording import counted


def open_replay(
    path: str | Path,
    board: str | Path | None = None,
    cell: str | Path | None = None,
    soc_pct: float | None = None,
    columns: str | None = None,
    capacity_ah: float | None = None,
    progress: Callable[[float], None] | None = None,
) -> Replay:
    """A recording replays exactly, unless `board`, `cell` or `soc_pct` asks "what if".

    A table needs `cell` or `board`. `capacity_ah` scales the profile to one of its series cells.
    """
    path = Path(path)
    if not path.is_file():
        raise BadInput(f"{path}: {'not a regular file' if path.exists() else 'no such file'}.")
    if soc_pct is not None and not 0 <= soc_pct <= 100:
        raise BadInput(f"--soc {soc_pct:g}: give a percentage, from 0 to 100.")
    if capacity_ah is not None and (board or not cell or not capacity_ah > 0):
        raise BadInput(
            "--capacity scales the profile that --cell names. Give it a size in Ah, and no --board."
        )
    if not is_recording(path):
        return _open_table(path, board, cell, soc_pct, columns, capacity_ah, progress)
    if columns:
        raise BadInput(f"{path}: a recording has no columns. Leave out --columns.")

    def reconfigure(recorded: Config) -> Config:
        if board:
            return load_board(board, cell).config()
        assert cell
        return _with_profile(recorded, cell, capacity_ah)

    return RecordingReplay(path, reconfigure if board or cell else None, soc_pct, progress)


def _open_table(
    path: Path,
    board: str | Path | None,
    cell: str | Path | None,
    soc_pct: float | None,
    columns: str | None,
    capacity_ah: float | None,
    progress: Callable[[float], None] | None,
) -> Replay:
    table = open_table(path, columns)
    sensors = max(table.sensors, 1)
    if board:
        config = load_board(board, cell).config()
        if config["cells"] != table.cells:
            raise BadInput(
                f"{path}: it has {counted(table.cells, 'cell')}, and {board} has {config['cells']}. "
                "Use --cell with no --board."
            )
        sensor_modules = [sensor * config["modules"] // sensors for sensor in range(sensors)]
        tables = {
            "sensors": sensors,
            "sensor_module": sensor_modules,
            "cell_sensor": nearest_sensors(table.cells, config["module_cells"], sensor_modules),
            "tick_ms": 1000,
        }
        config = Config(config.values | tables)
    elif cell:
        try:
            config = board_for_cells(load_profile(cell).scaled(capacity_ah), table.cells, sensors).config()
        except ValueError as error:
            raise BadInput(f"{cell}: {error}.") from error
    else:
        names = ", ".join(sorted(profile.stem for profile in CELLS.glob("*.toml")))
        raise BadInput(f"{path}: a table needs a profile. Add --cell with a file, or one of: {names}.")
    return TableReplay(path, table, config, soc_pct, progress)


def _with_profile(recorded: Config, cell: str | Path, capacity_ah: float | None) -> Config:
    """Where the board file is not at hand, its limits give way to the new profile's ratings."""
    name = recorded.text("name")
    if (
        name in shipped_boards()
        and not capacity_ah
        and load_board(name).config().checksum == recorded.checksum
    ):
        return load_board(name, cell).config()
    values = {
        key: value if isinstance(value, int | str) else list(value) for key, value in recorded.values.items()
    }
    try:
        profile = load_profile(cell).scaled(capacity_ah, 1 if capacity_ah else recorded["parallel"])
        tables = profile.tables(recorded["estimate_ms"])
    except ValueError as error:
        raise BadInput(f"{cell}: {error}.") from error
    if all(values.get(key) == value for key, value in tables.items()):
        return recorded
    return compiled.decode(compiled.encode(values | tables | Limits().tables(profile.ratings)))
