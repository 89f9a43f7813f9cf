"""The bleed resistors: which of the cells that want it get their turn, and how much each has given."""

from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config

_HOUR_MS = const(3_600_000)
_FORGIVEN_IN_H = const(30 * 24)  # so that years of honest self-discharge never reach the cap
_MOST_MC = const(1 << 29)


@micropython.viper
def take_turns(bleed: ptr8, wanting: ptr8, level: ptr32, modules: int, size: int, most: int) -> int:
    """In each module switch on the highest `most` cells that want it, and return how many are on."""
    count = 0
    for module in range(modules):
        first = module * size
        waiting = 0
        for cell in range(first, first + size):
            bleed[cell] = wanting[cell]
            waiting += wanting[cell]
        if waiting <= most:
            count += waiting
            continue
        count += most
        for cell in range(first, first + size):
            bleed[cell] = 0
        for _ in range(most):
            highest = -1
            chosen = first
            for cell in range(first, first + size):
                if wanting[cell] > bleed[cell] and level[cell] > highest:
                    highest = level[cell]
                    chosen = cell
            bleed[chosen] = 1
    return count


@micropython.viper
def count_charge(
    bled_mc: ptr32,
    bleed: ptr8,
    fan_mc: ptr32,
    modules: int,
    size: int,
    bleed_mc: int,
    refund_mc: int,
    cap_mc: int,
) -> int:
    """Add a period's charge to each cell's account, and return the first cell at its cap, from 1.

    An account stops at the cap, which is at most 2^29, and a period adds less than that.
    """
    capped = 0
    for module in range(modules):
        shared_mc = fan_mc[module] - refund_mc
        for cell in range(module * size, module * size + size):
            account = bled_mc[cell]
            if account < cap_mc:
                account += shared_mc + bleed[cell] * bleed_mc
                bled_mc[cell] = account if account > 0 else 0
            if account >= cap_mc and capped == 0:
                capped = cell + 1
    return capped


@micropython.viper
def drain(
    current_ua: ptr32, cell_100uv: ptr16, bleed: ptr8, fan_ua: ptr32, modules: int, size: int, bleed_q8: int
) -> int:
    """Set each cell's current: -v / R if it bleeds, less its module's fan.

    `bleed_q8` is microamperes for each 100 uV, under 2^15 for a resistor of an ohm or more.
    """
    for module in range(modules):
        shared_ua = 0 - fan_ua[module]
        for cell in range(module * size, module * size + size):
            if bleed[cell]:
                current_ua[cell] = shared_ua - (cell_100uv[cell] * bleed_q8 >> 8)
            else:
                current_ua[cell] = shared_ua
    return 0


class Bleeders:
    """Keeps the heat budget of each module and the cap on each cell's charge."""

    def __init__(self, config: "Config") -> None:
        self._modules = config["modules"]
        self._size = config["module_cells"]
        self.bleed = bytearray(config["cells"])
        self.bled_mc = zeros("i", config["cells"])
        self.count = 0
        self.capped_cell = 0  # from 1
        self.cap_mc = 0
        self.since_refund_ms = 0
        self._none = bytearray(config["cells"])
        self.configure(config)

    def configure(self, config: "Config") -> None:
        self._bleed_q8 = 0
        if not config["passive.enabled"]:
            return
        tick_ms = config["tick_ms"]
        self._period_ms = max(config["estimate_ms"], tick_ms)
        self._most = config["passive.max_cells"]
        self._bleed_q8 = (
            25_600_000 * (tick_ms - config["quiet_ms"]) // (config["passive.bleed_mohm"] * tick_ms)
        )
        self.cap_mc = min(
            config["cell.capacity_mah"] * config["passive.max_bleed_ppm"] * 36 // 10_000, _MOST_MC
        )

    def current_ma(self, cell_100uv: int) -> int:
        return (cell_100uv * (self._bleed_q8 >> 1) >> 7) // 1000 + 1

    def switch(self, wanting: bytearray, level: "array[int]") -> None:
        self.count = take_turns(self.bleed, wanting, level, self._modules, self._size, self._most)

    def stop(self) -> None:
        if self.count:
            self.count = take_turns(self.bleed, self._none, self.bled_mc, self._modules, self._size, 0)

    def account(self, high_100uv: int, fan_mc: "array[int]") -> None:
        """Charge the coming period in advance, so that an interlock that cuts it short hides nothing."""
        refund_mc = 0
        self.since_refund_ms += self._period_ms
        if self.since_refund_ms >= _HOUR_MS:
            self.since_refund_ms -= _HOUR_MS
            refund_mc = self.cap_mc // _FORGIVEN_IN_H
        if self.count or refund_mc:
            bleed_mc = self.current_ma(high_100uv) * self._period_ms // 1000
            self.capped_cell = count_charge(
                self.bled_mc, self.bleed, fan_mc, self._modules, self._size, bleed_mc, refund_mc, self.cap_mc
            )

    def currents(self, current_ua: "array[int]", cell_100uv: "array[int]", fan_ua: "array[int]") -> None:
        drain(current_ua, cell_100uv, self.bleed, fan_ua, self._modules, self._size, self._bleed_q8)

    def clear(self) -> None:
        if self.capped_cell:
            self.capped_cell = 0
            for cell in range(len(self.bled_mc)):
                self.bled_mc[cell] = 0
