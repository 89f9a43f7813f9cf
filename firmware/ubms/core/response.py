"""Finds an equalizer that is driven but does nothing: a blown fuse, a dead driver, a loose gate wire.

The filters count the current that an equalizer should drive, so their estimates would agree with the fault.
This compares the charge that should have moved with what the voltages alone say has moved. It needs a pack
at rest, on a part of its curve where the voltage tells the charge.
"""

from ubms.viper import const, micropython, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ubms.config import Config
    from ubms.core.windings import Windings

_FULL_PPM = const(1_000_000)
_WINDOW_PPM = const(12_000)  # a verdict is due when this much should have moved
_STRIKES = const(2)
_SENSOR_ERROR_100UV = const(50)
_WIDEST_100UV = const(5000)
_MOST_MA = const(16_000)
_PROBE_100UV = const(50)
_FLAT_PPM = const(40_000)  # twice the probe spans more than this on a curve under 2.5 mV a point


@micropython.viper
def soc_at(volts_100uv: int, ocv_100uv: ptr32, points: int) -> int:
    """The SoC at which the cell rests at this voltage. The fraction of a step is in Q10."""
    if volts_100uv <= ocv_100uv[0]:
        return 0
    for point in range(1, points):
        if volts_100uv < ocv_100uv[point]:
            below = ocv_100uv[point - 1]
            fraction_q10 = (volts_100uv - below << 10) // (ocv_100uv[point] - below)
            return ((point - 1) * _FULL_PPM + (fraction_q10 * _FULL_PPM >> 10)) // (points - 1)
    return _FULL_PPM


@micropython.viper
def expect(
    sent_mc: ptr32,
    closed_mc: ptr32,
    sent_ua: ptr32,
    tie_q4: ptr32,
    low: ptr32,
    high: ptr32,
    modules: int,
    ms: int,
) -> int:
    """Add what each module should have sent on, and closed of its own spread. Return the most so far.

    A current counts as at most 16 A, which for 60 s is under 2^30.
    """
    most = 0
    for module in range(modules):
        sent_ma = sent_ua[module] // 1000
        sent_mc[module] += (sent_ma if sent_ma < _MOST_MA else _MOST_MA) * ms // 1000
        apart = high[module] - low[module] - _SENSOR_ERROR_100UV
        if apart > 0:
            closing_ma = (apart if apart < _WIDEST_100UV else _WIDEST_100UV) * tie_q4[module] // 16_000
            closed_mc[module] += (closing_ma if closing_ma < _MOST_MA else _MOST_MA) * ms // 1000
        if sent_mc[module] > most:
            most = sent_mc[module]
        if closed_mc[module] > most:
            most = closed_mc[module]
    return most


class Response:
    """Arrays have an entry for each module, and cover the window of time that is being watched."""

    def __init__(self, config: "Config", windings: "Windings") -> None:
        modules = self._modules = config["modules"]
        self._size = config["module_cells"]
        self._windings = windings
        self._surplus_ppm = zeros("i", modules)
        self.sent_mc = zeros("i", modules)
        self.closed_mc = zeros("i", modules)
        self.first_level_ppm = zeros("i", modules)
        self.first_spread_ppm = zeros("i", modules)
        self.strikes = bytearray(modules)
        self.watching = False
        self.silent_module = 0  # from 1
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._ocv_100uv = config.table("cell.ocv_100uv")
        self._period_ms = max(config["estimate_ms"], config["tick_ms"])
        self._efficiency_q8 = config["flyback.efficiency_q12"] >> 4
        self._hundred_ppm_mc = max(config["cell.capacity_mah"] * 36 // 100, 1)

    def step(self) -> None:
        """Watch one more period, in which nothing but the equalizers moved any charge."""
        if not self.watching:
            self._begin()
            return
        windings = self._windings
        most_mc = expect(
            self.sent_mc,
            self.closed_mc,
            windings.sent_ua,
            windings.tie_q4,
            windings.low_100uv,
            windings.high_100uv,
            self._modules,
            self._period_ms,
        )
        if self._ppm(most_mc) >= _WINDOW_PPM:
            self.watching = False
            self._judge()

    def clear(self) -> None:
        self.silent_module = 0
        self.watching = False
        for module in range(self._modules):
            self.strikes[module] = 0

    def _begin(self) -> None:
        self.watching = True
        for module in range(self._modules):
            self.sent_mc[module] = self.closed_mc[module] = 0
            self.first_level_ppm[module] = self._level_ppm(module)
            self.first_spread_ppm[module] = self._spread_ppm(module)

    def _judge(self) -> None:
        modules = self._modules
        volts = sum(self._windings.total_100uv) // (modules * self._size)
        if self._soc(volts + _PROBE_100UV) - self._soc(volts - _PROBE_100UV) > _FLAT_PPM:
            return
        surplus = self._surplus_ppm
        for module in range(modules):
            received = self._ppm(self.sent_mc[module - 1]) * self._efficiency_q8 >> 8
            expected = self.first_level_ppm[module] + received - self._ppm(self.sent_mc[module])
            surplus[module] = self._level_ppm(module) - expected
        for module in range(modules):
            sent = self._ppm(self.sent_mc[module])
            closed = self._ppm(self.closed_mc[module])
            if closed >= _WINDOW_PPM // 2:
                silent = self.first_spread_ppm[module] - self._spread_ppm(module) < closed // 4
            elif sent >= _WINDOW_PPM // 2:
                # A dead link leaves its sender that much too high, and its receiver about as much too low.
                silent = surplus[module] - surplus[(module + 1) % modules] > sent
            else:
                continue
            self.strikes[module] = self.strikes[module] + 1 if silent else 0
            if self.strikes[module] >= _STRIKES:
                self.silent_module = module + 1

    def _ppm(self, charge_mc: int) -> int:
        return min(charge_mc // self._hundred_ppm_mc, 10_000) * 100

    def _soc(self, volts_100uv: int) -> int:
        return soc_at(volts_100uv, self._ocv_100uv, len(self._ocv_100uv))

    def _level_ppm(self, module: int) -> int:
        return self._soc(self._windings.total_100uv[module] // self._size)

    def _spread_ppm(self, module: int) -> int:
        return self._soc(self._windings.high_100uv[module]) - self._soc(self._windings.low_100uv[module])
