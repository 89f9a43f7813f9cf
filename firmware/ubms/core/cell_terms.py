"""Each cell's model terms, interpolated from the profile's grid over SoC and temperature.

They change slowly, so they are kept until the cell's SoC moves by 0.4 points or its temperature by
0.8 K. They follow from a key made of those two, so only the key is state.
"""

from ubms.config import Config
from ubms.viper import const, micropython, ptr16, ptr32, zeros

# A row: six resistances as the drop at 1C, then the OCV's shift, the hysteresis and the model's error.
TERMS = const(9)
MAX_TERM = const(8191)  # all are in 100 uV
SHIFT_BIAS = const(4096)  # added to the shift, so that no term is negative
NODE_ONE = const(512)  # 100 % in "cell.soc_nodes"


@micropython.viper
def look_up(
    cell: int,
    grid: ptr32,
    end: int,
    stride: int,
    keys: ptr16,
    terms: ptr16,
    socs: ptr32,
    temp_dk: ptr16,
    sensor: ptr32,
    soc_nodes: ptr32,
    temp_nodes_dk: ptr32,
    row_words: int,
    span_dk: int,
    refill: int,
) -> int:
    """Bilinear interpolation, with weights in 2^-7, for each cell whose key has changed.

    With `refill` it is for every cell, from the key that it has. `row_words` is the grid's size at one
    temperature, and `span_dk` its reach in temperature: under 2^11.
    """
    while cell < end:
        place = temp_dk[sensor[cell]] - temp_nodes_dk[0] + 4
        place = 0 if place < 0 else span_dk if place > span_dk else place
        key = keys[cell] if refill else (place >> 3 << 8) + (socs[cell] >> 20)
        if refill or key != keys[cell]:
            keys[cell] = key
            place = (key & 255) * 2 + 1
            node = 0
            while place > soc_nodes[node + 1]:
                node += 1
            right = ((place - soc_nodes[node]) << 7) // (soc_nodes[node + 1] - soc_nodes[node])
            corner = node * TERMS

            place = (key >> 8 << 3) + temp_nodes_dk[0]
            node = 0
            while place > temp_nodes_dk[node + 1]:
                node += 1
            warm = ((place - temp_nodes_dk[node]) << 7) // (temp_nodes_dk[node + 1] - temp_nodes_dk[node])
            corner += node * row_words

            at = cell * TERMS
            last = at + TERMS
            left = 128 - right
            while at < last:
                cold = grid[corner] * left + grid[corner + TERMS] * right
                node = corner + row_words
                rise = grid[node] * left + grid[node + TERMS] * right - cold
                terms[at] = (cold + (rise * warm >> 7) + 64) >> 7
                corner += 1
                at += 1
        cell += stride
    return 0


class CellTerms:
    def __init__(self, config: Config) -> None:
        self.keys = zeros("H", config["cells"])
        self._terms = zeros("H", config["cells"] * TERMS)
        self._sensor = config.table("cell_sensor")
        self._grid = config.table("cell.grid")
        self._soc_nodes = config.table("cell.soc_nodes")
        self._temp_nodes_dk = config.table("cell.temp_nodes_dk")
        self._row_words = len(self._soc_nodes) * TERMS

    def rows(self) -> ptr16:
        return self._terms

    def refresh(self, first: int, end: int, stride: int, socs: ptr32, temp_dk: ptr16, refill: bool) -> None:
        nodes_dk = self._temp_nodes_dk
        look_up(
            first, self._grid, end, stride, self.keys, self._terms, socs, temp_dk, self._sensor,
            self._soc_nodes, nodes_dk, self._row_words, nodes_dk[-1] - nodes_dk[0], refill,
        )  # fmt: skip
