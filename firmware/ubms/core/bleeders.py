"""The bleed resistors: which cells want them, which get their turn, and how much each has given."""

from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config

_HOUR_MS = const(3_600_000)
_FORGIVEN_IN_H = const(30 * 24)  # so that years of honest self-discharge never reach the cap


@micropython.viper
def choose(
    bleed: ptr8,
    wanting: ptr8,
    level: ptr32,
    cell_100uv: ptr16,
    bled_mc: ptr32,
    cells: int,
    size: int,
    most: int,
    stop: int,
    start: int,
    least_100uv: int,
    cap_mc: int,
) -> int:
    """Switch on the highest `most` cells of each module that want it, and return how many are on.

    A cell wants bleeding from when it is above `start` until it is down to `stop` or `least_100uv`, or at
    its cap.
    """
    count = 0
    end = 0
    while end < cells:
        first = end
        end += size
        waiting = 0
        cell = first
        while cell < end:
            wants = wanting[cell]
            if level[cell] <= stop or cell_100uv[cell] < least_100uv or bled_mc[cell] >= cap_mc:
                wants = 0
            elif level[cell] > start:
                wants = 1
            wanting[cell] = wants
            bleed[cell] = wants
            waiting += wants
            cell += 1
        if waiting > most:
            # Strike off the lowest, or start from none and add the highest: whichever takes fewer passes.
            change = -1
            if waiting > 2 * most:
                change = 1
                waiting = 0
                cell = first
                while cell < end:
                    bleed[cell] = 0
                    cell += 1
            on = 1 - change >> 1
            while waiting != most:
                best = -1 << 29
                chosen = cell = first
                while cell < end:
                    if level[cell] * change > best and bleed[cell] == on and wanting[cell]:
                        best = level[cell] * change
                        chosen = cell
                    cell += 1
                bleed[chosen] = 1 - on
                waiting += change
        count += waiting
    return count


@micropython.viper
def count_charge(
    bled_mc: ptr32,
    bleed: ptr8,
    fan_use: ptr8,
    modules: int,
    size: int,
    bleed_mc: int,
    fan_mc: int,
    refund_mc: int,
    cap_mc: int,
) -> int:
    """Add a period's charge to each cell's account, and return a cell that is at its cap, from 1.

    A fan counts where it serves as a load. An account stops at the cap, which is at most 2^29, and a period
    adds less than that.
    """
    capped = 0
    cell = 0
    for module in range(modules):
        shared_mc = (fan_use[module] >> 1) * fan_mc - refund_mc
        end = cell + size
        while cell < end:
            account = bled_mc[cell]
            if account < cap_mc:
                account += shared_mc + bleed[cell] * bleed_mc
                bled_mc[cell] = account if account > 0 else 0
            cell += 1
            if account >= cap_mc:
                capped = cell
    return capped


@micropython.viper
def drain(
    current_ua: ptr32,
    cell_100uv: ptr16,
    bleed: ptr8,
    fan: ptr8,
    modules: int,
    size: int,
    bleed_q8: int,
    fan_ua: int,
) -> int:
    """Set each cell's current: -v / R if it bleeds, less its module's fan.

    `bleed_q8` is microamperes for each 100 uV, under 2^15 for a resistor of an ohm or more.
    """
    cell = 0
    for module in range(modules):
        shared_ua = 0 - fan[module] * fan_ua
        end = cell + size
        while cell < end:
            current_ua[cell] = shared_ua - (bleed[cell] * cell_100uv[cell] * bleed_q8 >> 8)
            cell += 1
    return 0


@micropython.viper
def wipe(flags: ptr8, count: int) -> int:
    while count:
        count -= 1
        flags[count] = 0
    return 0


class Bleeders:
    """Keeps the heat budget of each module and the cap on each cell's charge."""

    def __init__(self, config: "Config") -> None:
        cells = self._cells = config["cells"]
        self._modules = config["modules"]
        self._size = config["module_cells"]
        self._bleed_q8 = 0
        if config["passive.enabled"]:
            tick_ms = config["tick_ms"]
            self._bleed_q8 = config["passive.bleed_q8"] * (tick_ms - config["quiet_ms"]) // tick_ms
            self._period_ms = max(config["estimate_ms"], tick_ms)
            self._most = config["passive.max_cells"]
            self._cap_mc = config["passive.cap_mc"]
        self.bleed = bytearray(cells)
        self.wanting = bytearray(cells)
        self.bled_mc = zeros("i", cells)
        self.count = self.since_refund_ms = 0
        self.capped_cell = 0  # from 1

    def period_mc(self, current_ua: int) -> int:
        return (current_ua + 999) // 1000 * self._period_ms // 1000

    def current_ua(self, cell_100uv: int) -> int:
        return cell_100uv * (self._bleed_q8 + 1 >> 1) >> 7

    def switch(
        self, level: "array[int]", stop: int, start: int, cell_100uv: "array[int]", least_100uv: int
    ) -> None:
        self.count = choose(
            self.bleed,
            self.wanting,
            level,
            cell_100uv,
            self.bled_mc,
            self._cells,
            self._size,
            self._most,
            stop,
            start,
            least_100uv,
            self._cap_mc,
        )

    def pause(self) -> None:
        if self.count:
            self.count = 0
            wipe(self.bleed, self._cells)

    def forget(self) -> None:
        """Switch all off, until each cell shows its excess anew."""
        self.pause()
        wipe(self.wanting, self._cells)

    def account(self, high_100uv: int, fan_use: bytearray, fan_ua: int) -> None:
        """Charge the coming period in advance, so that an interlock that cuts it short hides nothing."""
        refund_mc = 0
        self.since_refund_ms += self._period_ms
        if self.since_refund_ms >= _HOUR_MS:
            self.since_refund_ms -= _HOUR_MS
            refund_mc = self._cap_mc // _FORGIVEN_IN_H
        if self.count or refund_mc:
            self.capped_cell = count_charge(
                self.bled_mc,
                self.bleed,
                fan_use,
                self._modules,
                self._size,
                self.period_mc(self.current_ua(high_100uv)),
                self.period_mc(fan_ua),
                refund_mc,
                self._cap_mc,
            )

    def currents(
        self, current_ua: "array[int]", cell_100uv: "array[int]", fan: bytearray, fan_ua: int
    ) -> None:
        drain(current_ua, cell_100uv, self.bleed, fan, self._modules, self._size, self._bleed_q8, fan_ua)

    def clear(self) -> None:
        if self.capped_cell:
            self.capped_cell = 0
            for cell in range(self._cells):
                self.bled_mc[cell] = 0
