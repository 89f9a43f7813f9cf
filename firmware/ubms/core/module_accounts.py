"""Pools the ledger's accounts by module: the current inside an equalized one is known too poorly to count."""

from ubms.viper import micropython, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config


@micropython.viper
def average(cell: int, moved: ptr16, socs: ptr32, pooled: ptr32, size: int) -> int:
    """Give each cell below `cell` its share of its module's charge moved, with no loss, and its mean SoC."""
    while cell:
        end = cell
        all_moved = mean_soc = 0
        while end - cell < size:
            cell -= 1
            all_moved += moved[cell]
            mean_soc += socs[cell] // size
        while end > cell:
            end -= 1
            moved[end] = (all_moved + end - cell) // size
            pooled[end] = mean_soc
    return 0


class ModuleAccounts:
    def __init__(self, config: "Config") -> None:
        self._size = config["module_cells"]
        self._pooled = zeros("i", config["cells"])

    def pool(self, moved: "array[int]", socs: "array[int]") -> "array[int]":
        """Share out the charge moved so far, and return for each cell its module's SoC."""
        average(len(socs), moved, socs, self._pooled, self._size)
        return self._pooled
