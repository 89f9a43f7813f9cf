"""Each cell's model terms, interpolated from the profile's grid over SoC and temperature.

They change slowly, so they are kept until the cell's SoC moves by 0.4 points or its temperature by
0.8 K. What is kept depends on those two alone, so it is no part of the state.
"""

from ubms.viper import const, micropython, ptr16, ptr32

# A row: six resistances as the drop at 1C, then the OCV's shift, the hysteresis and the model's error.
TERMS = const(9)
MAX_TERM = const(8191)  # all are in 100 uV
SHIFT_BIAS = const(4096)  # added to the shift, so that no term is negative
NODE_ONE = const(512)  # 100 % in "cell.soc_nodes"


@micropython.viper
def look_up(
    cell: int,
    socs: ptr32,
    grid: ptr32,
    end: int,
    keys: ptr32,
    terms: ptr16,
    temp_dk: ptr16,
    sensor: ptr32,
    soc_nodes: ptr32,
    temp_nodes_dk: ptr32,
    stride: int,
    hottest_dk: int,
) -> int:
    """Bilinear interpolation, with weights in 2^-7. `stride` is from one temperature's rows to the next's."""
    while cell < end:
        key = (temp_dk[sensor[cell]] >> 3 << 9) + (socs[cell] >> 20 << 1) + 1
        if key != keys[cell]:
            keys[cell] = key
            place = key & 511
            node = 0
            while place > soc_nodes[node + 1]:
                node += 1
            right = ((place - soc_nodes[node]) << 7) // (soc_nodes[node + 1] - soc_nodes[node])
            corner = node * TERMS

            place = (key >> 9 << 3) + 4
            if place > hottest_dk:
                place = hottest_dk
            node = 0
            while place > temp_nodes_dk[node + 1]:
                node += 1
            warm = ((place - temp_nodes_dk[node]) << 7) // (temp_nodes_dk[node + 1] - temp_nodes_dk[node])
            if warm < 0:
                warm = 0
            corner += node * stride

            at = cell * TERMS
            last = at + TERMS
            left = 128 - right
            while at < last:
                cold = grid[corner] * left + grid[corner + TERMS] * right
                node = corner + stride
                rise = grid[node] * left + grid[node + TERMS] * right - cold
                terms[at] = (cold + (rise * warm >> 7) + 64) >> 7
                corner += 1
                at += 1
        cell += 1
    return 0
