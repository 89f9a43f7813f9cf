"""A fan for each module. It cools the module, and since it runs on the module's cells it is a load too."""

from ubms.viper import const, micropython, ptr8, ptr16, ptr32

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config

NO_LOAD = const(1 << 29)  # a level that no cell is above

# Bits of a module's `use`
_COOLING = const(1)
_LOAD = const(2)

_COOLED_BY_DK = const(30)
_MOST_100UA = const(160_000)


@micropython.viper
def run(
    use: ptr8,
    fan: ptr8,
    temp_dk: ptr16,
    cell_sensor: ptr32,
    wanting: ptr8,
    level: ptr32,
    modules: int,
    size: int,
    cool_dk: int,
    load_dk: int,
    above: int,
) -> int:
    """Switch the fans, and return how many run.

    A fan cools when any of its cells is hot. It drains its module's lowest cell too, so it is a load only
    where every cell is warm, wants bleeding, and has a level higher than `above`.
    """
    count = 0
    cell = 0
    for module in range(modules):
        hot_dk = cool_dk - (use[module] & _COOLING) * _COOLED_BY_DK
        why = _LOAD
        end = cell + size
        while cell < end:
            temp = temp_dk[cell_sensor[cell]]
            if temp >= hot_dk:
                why |= _COOLING
            if wanting[cell] == 0 or temp <= load_dk or level[cell] <= above:
                why &= _COOLING
            cell += 1
        use[module] = why
        if why:
            why = 1
        fan[module] = why
        count += why
    return count


class Fans:
    def __init__(self, config: "Config") -> None:
        self._modules = config["modules"]
        self._size = config["module_cells"]
        self._cell_sensor = config.table("cell_sensor")
        self._fan_mw = config["passive.enabled"] and config["passive.fan_mw"]
        if self._fan_mw:
            self._cool_dk = config["passive.fan_cool_dk"]
            self._load_dk = config["passive.fan_load_dk"]
        self.fan = bytearray(self._modules)
        self.use = bytearray(self._modules)
        self.count = 0

    def current_ua(self, pack_100uv: int) -> int:
        """What a running fan takes from each of its cells. It is counted as at most 16 A."""
        return min(self._fan_mw * 10_000 // (pack_100uv // (10 * self._modules) + 1), _MOST_100UA) * 100

    def switch(self, temp_dk: "array[int]", wanting: bytearray, level: "array[int]", above: int) -> None:
        if self._fan_mw:
            self.count = run(
                self.use,
                self.fan,
                temp_dk,
                self._cell_sensor,
                wanting,
                level,
                self._modules,
                self._size,
                self._cool_dk,
                self._load_dk,
                above,
            )

    def stop(self) -> None:
        if self.count:
            self.count = 0
            for module in range(self._modules):
                self.fan[module] = self.use[module] = 0
