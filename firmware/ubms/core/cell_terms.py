"""Each cell's model terms, interpolated from the profile's grid over SoC and temperature.

They change slowly, so they are kept until the cell's SoC moves by 0.4 points or its temperature by
0.8 K. What is kept depends on those two alone, so it is no part of the state.
"""

from ubms.config import Config
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# A row: six resistances as the drop at 1C, then the OCV's shift, the hysteresis and the model's error.
TERMS = const(9)
MAX_TERM = const(16_000)  # all are in 100 uV
SHIFT_BIAS = const(4096)  # added to the shift, so that no term is negative
NODE_ONE = const(1024)  # 100 % in "cell.soc_nodes"

_TERMS = const(9)


@micropython.viper
def look_up(
    terms: ptr16,
    grid: ptr32,
    keys: ptr32,
    soc: ptr32,
    temp_dk: ptr16,
    sensor: ptr32,
    soc_nodes: ptr32,
    socs: int,
    temp_nodes_dk: ptr32,
    temps: int,
    first: int,
    end: int,
) -> int:
    """Bilinear interpolation. The four weights sum to 2^14, so the sum stays under 2^28."""
    for cell in range(first, end):
        key = (temp_dk[sensor[cell]] >> 3 << 10) + (soc[cell] >> 20) + 1
        if key == keys[cell]:
            continue
        keys[cell] = key

        place = (soc[cell] >> 20 << 2) + 2
        column = 0
        while column < socs - 2 and place > soc_nodes[column + 1]:
            column += 1
        right = ((place - soc_nodes[column]) << 7) // (soc_nodes[column + 1] - soc_nodes[column])
        if right > 128:
            right = 128

        place = (key >> 10 << 3) + 4
        row = 0
        while row < temps - 2 and place > temp_nodes_dk[row + 1]:
            row += 1
        warm = ((place - temp_nodes_dk[row]) << 7) // (temp_nodes_dk[row + 1] - temp_nodes_dk[row])
        if warm > 128:
            warm = 128
        elif warm < 0:
            warm = 0

        warm_right = warm * right
        warm_left = (warm << 7) - warm_right
        cold_right = (right << 7) - warm_right
        cold_left = 16384 - (warm << 7) - cold_right
        cold = (row * socs + column) * _TERMS
        warm = cold + socs * _TERMS
        for at in range(cell * _TERMS, cell * _TERMS + _TERMS):
            total = grid[cold] * cold_left + grid[cold + _TERMS] * cold_right
            terms[at] = (total + grid[warm] * warm_left + grid[warm + _TERMS] * warm_right + 8192) >> 14
            cold += 1
            warm += 1
    return 0


class CellTerms:
    def __init__(self, config: Config) -> None:
        self.rows = zeros("H", config["cells"] * TERMS)
        self._keys = zeros("i", config["cells"])
        self._grid = config.table("cell.grid")
        self._sensor = config.table("cell_sensor")
        self._soc_nodes = config.table("cell.soc_nodes")
        self._temp_nodes_dk = config.table("cell.temp_nodes_dk")

    def refresh(self, soc: ptr32, temp_dk: ptr16, first: int, end: int) -> None:
        socs, temps = self._soc_nodes, self._temp_nodes_dk
        look_up(
            self.rows, self._grid, self._keys, soc, temp_dk, self._sensor,
            socs, len(socs), temps, len(temps), first, end,
        )  # fmt: skip
