"""Each cell's model terms, interpolated from the profile's grid over SoC and temperature.

They change slowly, so they are kept until the cell's SoC moves by 0.4 points or its temperature by
0.8 K. They follow from a key made of those two, so only the key is state.
"""

from ubms.viper import const, micropython, ptr16, ptr32

# A row: six resistances as the drop at 1C, then the OCV's shift, the hysteresis and the model's error.
TERMS = const(9)
MAX_TERM = const(8191)  # all are in 100 uV
SHIFT_BIAS = const(4096)  # added to the shift, so that no term is negative
NODE_ONE = const(512)  # 100 % in "cell.soc_nodes"


@micropython.viper
def look_up(
    at: int,
    place: int,
    grid: ptr16,
    cell: int,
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
) -> int:
    """Bilinear interpolation, with weights in 2^-7, for each cell whose key has changed.

    With a `stride` of 0 it is for every cell, from the key that it has. `row_words` is the grid's size at one
    temperature, and `span_dk` its reach in temperature: under 2^11. `at` and `place` are scratch.
    """
    while cell < end:
        key = keys[cell]
        if stride:
            place = temp_dk[sensor[cell]] - temp_nodes_dk[0] + 4
            if place < 0:
                place = 0
            if place > span_dk:
                place = span_dk
            key = (place >> 3 << 8) + (socs[cell] >> 20)
        if keys[cell] - key or not stride:
            keys[cell] = key
            place = (key & 255) * 2 + 1
            at = 1
            while place > soc_nodes[at]:
                at += 1
            node = soc_nodes[at - 1]
            right = (place - node << 7) // (soc_nodes[at] - node)
            column = at - 1

            place = (key >> 8 << 3) + temp_nodes_dk[0]
            at = 1
            while place > temp_nodes_dk[at]:
                at += 1
            node = temp_nodes_dk[at - 1]
            warm = (place - node << 7) // (temp_nodes_dk[at] - node)

            place = (at - 1) * row_words + column * TERMS
            at = cell * TERMS
            last = at + TERMS
            left = 128 - right
            while at - last:
                cold = grid[place] * left + grid[place + TERMS] * right
                place += row_words
                terms[at] = (
                    (grid[place] * left + grid[place + TERMS] * right - cold) * warm >> 7
                ) + cold + 64 >> 7
                place = place + 1 - row_words
                at += 1
        cell += stride or 1
    return 0
