"""The bleed resistors: which cells want them, which get their turn, and how much each has given."""

from ubms.core.fans import Fans
from ubms.viper import const, micropython, ptr8, ptr16, ptr32, zeros

TYPE_CHECKING = False
if TYPE_CHECKING:
    from array import array

    from ubms.config import Config
    from ubms.core.readings import Readings

_TYPICAL_100UV = const(36_000)
_HOUR_MS = const(3_600_000)
_FORGIVEN_IN_H = const(30 * 24)  # so that years of honest self-discharge never reach the cap

# A cell's account is twice the millicoulombs that it has given, plus this bit while it wants bleeding.
_WANTS = const(1)

# Slots of the board's constants
_MODULES = const(0)
_SIZE = const(1)
_TURNS = const(2)  # how many of a module's cells are picked
_FLIP = const(3)  # 0 to pick the highest and switch them on, or 0xFFFF to pick the lowest and strike them off
_CAP = const(4)  # of an account; at most 2^30
_BLEED_Q8 = const(5)  # microamperes for each 100 uV, under 2^15 for a resistor of an ohm or more


@micropython.viper
def choose(
    cell: int, level: ptr16, board: ptr32, accounts: ptr32, cell_100uv: ptr16, bleed: ptr8, load: ptr8,
    stop: int, start: int, spare: int, least_100uv: int,
) -> int:  # fmt: skip
    """Of the cells below `cell`, switch on each module's highest that want it. Return how many are on.

    A cell wants bleeding from when it is above `start` until it is down to `stop` or `least_100uv`, or at
    its cap. A module can take a `load` if all its cells want it and are above `spare`. The levels are used
    up: each becomes the cell's claim to be picked, and then 0 once it has been.
    """
    flip = board[_FLIP]
    count = 0
    module = board[_MODULES]
    while module:
        module -= 1
        end = cell
        first = cell - board[_SIZE]
        can_spare = 1
        while cell - first:
            cell -= 1
            own = level[cell]
            account = accounts[cell]
            wants = account & _WANTS
            if own > start:
                wants = 1
            if own <= stop or cell_100uv[cell] < least_100uv or account >= board[_CAP]:
                wants = own = 0
            accounts[cell] = account >> 1 << 1 | wants
            own *= wants
            if own <= spare:
                can_spare = 0
            level[cell] = own ^ flip
            wants &= flip
            bleed[cell] = wants
            count += wants
        load[module] = can_spare

        turns = board[_TURNS]
        while turns:
            turns -= 1
            best = -1
            cell = end
            while cell - first:
                cell -= 1
                if level[cell] > best:
                    best = level[cell]
                    picked = cell
            level[picked] = 0
            if best:
                count -= bleed[picked]
                bleed[picked] = 1 - (flip & 1)
                count += bleed[picked]
    return count


@micropython.viper
def drain(
    cell: int, accounts: ptr32, board: ptr32, current_ua: ptr32, cell_100uv: ptr16, bleed: ptr8, fan: ptr8,
    load: ptr8, fan_ua: int, bleed_cost: int, load_cost: int, refund: int,
) -> int:  # fmt: skip
    """Set the current of each cell below `cell`, and charge its account. Return one at its cap, from 1.

    The current is -v / R if the cell bleeds, less its module's fan. The costs and the refund are even, and
    under 2^22. An account stops at the cap.
    """
    capped = 0
    module = board[_MODULES]
    while module:
        module -= 1
        shared_ua = 0 - fan[module] * fan_ua
        shared_cost = load[module] * load_cost - refund
        first = cell - board[_SIZE]
        while cell - first:
            cell -= 1
            on = bleed[cell]
            current_ua[cell] = shared_ua - (cell_100uv[cell] * on * board[_BLEED_Q8] >> 8)
            account = accounts[cell]
            if account < board[_CAP]:
                account += on * bleed_cost + shared_cost
                if account < 0:
                    account &= _WANTS
                accounts[cell] = account
            if account >= board[_CAP]:
                capped = cell + 1
    return capped


@micropython.viper
def wipe(count: int, flags: ptr8) -> int:
    while count:
        count -= 1
        flags[count] = 0
    return 0


class Bleeders:
    """Keeps the heat budget of each module and the cap on each cell's charge."""

    def __init__(self, config: "Config", fans: Fans, current_ua: "array[int]") -> None:
        cells = self._cells = config["cells"]
        self._fans = fans
        self._current_ua = current_ua
        board = self._board = zeros("i", 6)
        board[_MODULES] = config["modules"]
        size = board[_SIZE] = config["module_cells"]
        cap_mc = 1
        if config["passive.enabled"]:
            tick_ms = config["tick_ms"]
            board[_BLEED_Q8] = config["passive.bleed_q8"] * (tick_ms - config["quiet_ms"]) // tick_ms
            most = config["passive.max_cells"]
            board[_TURNS] = min(most, size - most)
            board[_FLIP] = 0xFFFF if 2 * most > size else 0
            cap_mc = config["passive.cap_mc"]
        self._bleed_q7 = board[_BLEED_Q8] + 1 >> 1
        board[_CAP] = 2 * cap_mc
        self._refund = cap_mc // _FORGIVEN_IN_H * 2
        self.bleed = bytearray(cells)
        self.accounts = zeros("i", cells)
        self.count = self.since_refund_ms = 0
        self.capped_cell = 0  # from 1

    def switch(
        self,
        level: "array[int]",
        cell_100uv: "array[int]",
        stop: int,
        start: int,
        spare: int,
        least_100uv: int,
    ) -> None:
        self.count = choose(
            self._cells, level, self._board, self.accounts, cell_100uv, self.bleed, self._fans.load,
            stop, start, spare, least_100uv,
        )  # fmt: skip

    def pause(self) -> None:
        """A fan that serves as a load stops too, when the fans are next switched."""
        if self.count:
            self.count = wipe(self._cells, self.bleed)
            wipe(self._board[_MODULES], self._fans.load)

    def forget(self) -> None:
        """Have each cell show its excess anew. May allocate."""
        for cell in range(self._cells):
            self.accounts[cell] &= ~_WANTS

    def draw(self, cell_100uv: "array[int]", readings: "Readings", period_ms: int) -> None:
        """Set the currents, and charge a period in advance: an interlock that cuts it short hides nothing."""
        fans = self._fans
        fan_ua = fans.count and fans.running_ua(readings.pack_100uv)
        bleed_mc = fan_mc = refund = 0
        if period_ms:
            bleed_mc = ((readings.high_100uv * self._bleed_q7 >> 7) + 999) // 1000 * period_ms // 1000
            fan_mc = (fan_ua + 999) // 1000 * period_ms // 1000
            self.since_refund_ms += period_ms
            if self.since_refund_ms >= _HOUR_MS:
                self.since_refund_ms -= _HOUR_MS
                refund = self._refund
        self.capped_cell = drain(
            self._cells, self.accounts, self._board, self._current_ua, cell_100uv, self.bleed, fans.fan,
            fans.load, fan_ua, 2 * bleed_mc, 2 * fan_mc, refund,
        )  # fmt: skip

    def typical_ua(self) -> int:
        return _TYPICAL_100UV * self._bleed_q7 >> 7

    def clear(self) -> None:
        if self.capped_cell:
            self.capped_cell = 0
            for cell in range(self._cells):
                self.accounts[cell] = 0
