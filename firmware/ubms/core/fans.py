"""A fan for each module. It cools the module, and since it runs on the module's cells it is a load too."""

from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.sample import Sample

_COOLED_BY_DK = const(30)
_NEVER = const(1 << 29)
_LEAST_MV = const(500)
_MOST_MA = const(16_000)

# Slots of the limits
_COOL_DK = const(0)
_LOAD_DK = const(1)
_FAN_MW = const(2)
_PERIOD_MS = const(3)


@micropython.viper
def gauge(temp_dk: ptr16, cell_sensor: ptr32, modules: int, size: int, cold_dk: ptr32, hot_dk: ptr32) -> int:
    """Find each module's coldest and hottest cell."""
    for module in range(modules):
        cold = _NEVER
        hot = 0
        for cell in range(module * size, module * size + size):
            temp = temp_dk[cell_sensor[cell]]
            if temp < cold:
                cold = temp
            if temp > hot:
                hot = temp
        cold_dk[module] = cold
        hot_dk[module] = hot
    return 0


@micropython.viper
def find_loads(load: ptr8, wanting: ptr8, level: ptr32, modules: int, size: int, above: int) -> int:
    """A fan drains its module's lowest cell too, so it is a load only where every cell has enough to give."""
    for module in range(modules):
        load[module] = 1
        for cell in range(module * size, module * size + size):
            if wanting[cell] == 0 or level[cell] <= above:
                load[module] = 0
                break
    return 0


@micropython.viper
def run(
    fan: ptr8,
    cooling: ptr8,
    load: ptr8,
    cold_dk: ptr32,
    hot_dk: ptr32,
    fan_ua: ptr32,
    load_mc: ptr32,
    modules: int,
    module_mv: int,
    limits: ptr32,
) -> int:
    """Switch the fans, note what each draws, and return how many run.

    A fan is at most 10^5 mW and is counted as at most 16 A, which for 60 s is under 2^30.
    """
    tenths_ma = limits[_FAN_MW] * 10_000 // (module_mv if module_mv > _LEAST_MV else _LEAST_MV)
    if tenths_ma > _MOST_MA * 10:
        tenths_ma = _MOST_MA * 10
    period_mc = (tenths_ma + 9) // 10 * limits[_PERIOD_MS] // 1000
    count = 0
    for module in range(modules):
        cooling[module] = 1 if hot_dk[module] + cooling[module] * _COOLED_BY_DK >= limits[_COOL_DK] else 0
        loaded = load[module] if cold_dk[module] > limits[_LOAD_DK] else 0
        running = cooling[module] | loaded
        fan[module] = running
        fan_ua[module] = running * tenths_ma * 100
        load_mc[module] = loaded * period_mc
        count += running
    return count


class Fans:
    def __init__(self, config: "Config") -> None:
        modules = self._modules = config["modules"]
        self._size = config["module_cells"]
        self._cold_dk = zeros("i", modules)
        self._hot_dk = zeros("i", modules)
        self._load = bytearray(modules)
        self._limits = zeros("i", 4)
        self.fan = bytearray(modules)
        self.cooling = bytearray(modules)
        self.fan_ua = zeros("i", modules)  # from each cell of the module
        self.load_mc = zeros("i", modules)  # what the fan takes in this period, where it serves as a load
        self.count = 0
        self.configure(config)

    def configure(self, config: "Config") -> None:
        limits = self._limits
        limits[_FAN_MW] = config["passive.fan_mw"] if config["passive.enabled"] else 0
        if not limits[_FAN_MW]:
            return
        limits[_COOL_DK] = config["passive.fan_cool_dk"]
        limits[_LOAD_DK] = config["passive.fan_load_dk"] if config["passive.fan_as_load"] else _NEVER
        limits[_PERIOD_MS] = max(config["estimate_ms"], config["tick_ms"])
        self._cell_sensor = config.table("cell_sensor")
        floor_100uv = config["limit.floor_100uv"]
        most_mc = limits[_FAN_MW] * limits[_PERIOD_MS] * 10 // (floor_100uv * self._size)
        self._takes_ppm = min(most_mc * 2500 // (9 * config["cell.capacity_mah"]), 1_000_000)
        self._takes_100uv = self._takes_ppm * (config["limit.full_100uv"] - floor_100uv) // 1_000_000

    def offer(self, wanting: bytearray, level: "array[int]", stop: int, volts: bool) -> None:
        """Offer as loads the fans that would leave every cell of their module above the level `stop`."""
        if self._limits[_FAN_MW]:
            above = stop + (self._takes_100uv if volts else self._takes_ppm)
            find_loads(self._load, wanting, level, self._modules, self._size, above)

    def switch(self, sample: "Sample", pack_100uv: int, offered: bool) -> None:
        if not self._limits[_FAN_MW]:
            return
        modules = self._modules
        if not offered:
            for module in range(modules):
                self._load[module] = 0
        gauge(sample.temp_dk, self._cell_sensor, modules, self._size, self._cold_dk, self._hot_dk)
        self.count = run(
            self.fan,
            self.cooling,
            self._load,
            self._cold_dk,
            self._hot_dk,
            self.fan_ua,
            self.load_mc,
            modules,
            pack_100uv // (10 * modules),
            self._limits,
        )

    def stop(self) -> None:
        if self.count:
            self.count = 0
            for module in range(self._modules):
                self.fan[module] = self.fan_ua[module] = self.load_mc[module] = 0
