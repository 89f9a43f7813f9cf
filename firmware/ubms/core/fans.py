"""A fan for each module. It cools the module, and since it runs on the module's cells it is a load too."""

from array import array

from ubms.viper import const, micropython, ptr8, ptr16

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config

_COOLED_BY_DK = const(30)
_NEVER_DK = const(1 << 17)
_MOST_100UA = const(160_000)


@micropython.viper
def run(
    module: int, sensors: ptr16, temp_dk: ptr16, fan: ptr8, cooling: ptr8, load: ptr8,
    each: int, cool_dk: int, load_dk: int,
) -> int:  # fmt: skip
    """Switch the fans below `module`, and return how many run. `sensors` lists `each` for a module.

    A fan cools when any of its cells is hot, and stays a load only if all of them are warm.
    """
    count = 0
    while module:
        module -= 1
        hot_dk = cool_dk - cooling[module] * _COOLED_BY_DK
        cools = 0
        loads = load[module]
        left = each
        while left:
            left -= 1
            temp = temp_dk[sensors[module * each + left]]
            if temp >= hot_dk:
                cools = 1
            if temp <= load_dk:
                loads = 0
        cooling[module] = cools
        load[module] = loads
        fan[module] = cools | loads
        count += cools | loads
    return count


def _sensors_by_module(cell_sensor: "array[int]", size: int) -> "array[int]":
    """The sensors of each module's cells, repeated until every module has as many."""
    modules = [sorted(set(cell_sensor[first : first + size])) for first in range(0, len(cell_sensor), size)]
    each = max([len(sensors) for sensors in modules])
    return array("H", [sensors[k % len(sensors)] for sensors in modules for k in range(each)])


class Fans:
    def __init__(self, config: "Config") -> None:
        modules = self._modules = config["modules"]
        self._fan_mw = config["passive.enabled"] and config["passive.fan_mw"]
        if self._fan_mw:
            self._sensors = _sensors_by_module(config.table("cell_sensor"), config["module_cells"])
            self._each = len(self._sensors) // modules
            self._cool_dk = config["passive.fan_cool_dk"]
            self._load_dk = config["passive.fan_load_dk"]
        self.fan = bytearray(modules)
        self.cooling = bytearray(modules)
        self.load = bytearray(modules)  # the bleeders ask for it
        self.count = 0

    def running_ua(self, pack_100uv: int) -> int:
        """What a running fan takes from each of its cells. It is counted as at most 16 A."""
        return min(self._fan_mw * 10_000 // (pack_100uv // (10 * self._modules) + 1), _MOST_100UA) * 100

    def switch(self, temp_dk: "array[int]", may_cool: bool, may_load: int) -> None:
        if self._fan_mw:
            self.count = run(
                self._modules, self._sensors, temp_dk, self.fan, self.cooling, self.load,
                self._each, self._cool_dk if may_cool else _NEVER_DK,
                self._load_dk if may_load else _NEVER_DK,
            )  # fmt: skip
