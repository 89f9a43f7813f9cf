"""The ledger of a pack with a ring. The current inside an equalized module is known too poorly to count."""

from ubms.viper import PAD, micropython, ptr16, ptr32


@micropython.viper
def pool(cell: int, moved_q8: ptr32, anchor_16ppm: ptr16, socs: ptr32, pooled_ppm: ptr32, size: int) -> int:
    """Give each cell below `cell` its module's mean charge moved, and a SoC that has made the mean change."""
    pad = int(PAD)
    while cell:
        end = cell
        first = cell - size
        moved = 0
        change = 0
        while cell > first:
            cell -= 1
            moved += (moved_q8[cell] << pad >> pad) // size
            change += (((socs[cell] >> 10) + 1 >> 1) * 15_625 >> 11) - (anchor_16ppm[cell] << 4)
        change //= size
        cell = end
        while cell > first:
            cell -= 1
            moved_q8[cell] = moved
            pooled_ppm[cell] = (anchor_16ppm[cell] << 4) + change
    return 0
