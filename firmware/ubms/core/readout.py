"""Shows a cell's estimates in physical units, with no array of its own: the heap has no room for both."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array
    from collections.abc import Iterator


class Readout:
    """A sequence of `kept * times / over`, or with no `over`, of `times / kept`. Reading may allocate."""

    def __init__(self, kept: "array[int]", times: int, over: int = 0) -> None:
        self._kept, self._times, self._over = kept, times, over

    def __len__(self) -> int:
        return len(self._kept)

    if TYPE_CHECKING:  # Python iterates by index

        def __iter__(self) -> "Iterator[int]": ...

    def __getitem__(self, cell: int) -> int:
        kept, over = self._kept[cell], self._over
        return (kept * self._times + (over >> 1)) // over if over else self._times // kept
