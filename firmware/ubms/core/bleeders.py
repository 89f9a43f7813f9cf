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

# A cell's account is twice the units of charge that it has given, plus this bit while it wants bleeding.
_WANTS = const(1)
_MOST_UNITS = const(0x7FFF)
_DITHER_STEPS = const(32_749)  # a prime, and its golden section: no rota of cells keeps in step with them
_DITHER_STRIDE = const(20_240)

# Slots of the aim
STOP = const(0)  # the level to bleed down to
START = const(1)  # the level above which a cell begins to want it
SPARE = const(2)  # the level above which a cell can spare what a fan takes
LEAST_100UV = const(3)  # no cell below this voltage is bled

ABOVE_ALL = const(1 << 16)  # of levels

# Slots of the board's constants
_MODULES = const(0)
_SIZE = const(1)
_TURNS = const(2)  # how many of a module's cells are picked
_FLIP = const(3)  # 0 to pick the highest and switch them on, or 0xFFFF to pick the lowest and strike them off
_CAP = const(4)  # of an account; even, and under 2^16
_BLEED_Q8 = const(5)  # microamperes for each 100 uV, under 2^15 for a resistor of an ohm or more


@micropython.viper
def choose(
    cell: int, level: ptr16, aim: ptr32, board: ptr32, accounts: ptr16, cell_100uv: ptr16, bleed: ptr8,
    load: ptr8,
) -> int:  # fmt: skip
    """Of the cells below `cell`, switch on each module's highest that want it. Return how many are on.

    A cell wants bleeding from the aim's start until its stop, its least voltage, or the cell's cap. A
    module can take a `load` if all its cells want it and can spare it. The levels are under 0xFFFF, and are
    used up: each becomes the cell's claim to be picked, and then 0 once it has been.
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
            if own > aim[START]:
                wants = 1
            if own <= aim[STOP] or cell_100uv[cell] < aim[LEAST_100UV] or account >= board[_CAP]:
                wants = 0
            accounts[cell] = account >> 1 << 1 | wants
            own *= wants
            if own <= aim[SPARE]:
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
            if best:
                level[picked] = 0
                on = 1 - (flip & 1)
                count += on - bleed[picked]
                bleed[picked] = on
    return count


@micropython.viper
def drain(
    cell: int, accounts: ptr16, board: ptr32, current_ua: ptr32, cell_100uv: ptr16, bleed: ptr8, fan: ptr8,
    load: ptr8, any_on: int, fan_ua: int, bleed_cost: int, load_cost: int, refund: int,
) -> int:  # fmt: skip
    """Set the current of each cell below `cell`, and charge its account. Return one at its cap, from 1.

    The current is -v / R if the cell bleeds, less its module's fan. The costs and the refund are even, and
    under 2^22. An account stops at the cap. If `any_on` is 0, every resistor is switched off first.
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
            on = bleed[cell] & any_on
            bleed[cell] = on
            current_ua[cell] = shared_ua - (cell_100uv[cell] * on * board[_BLEED_Q8] >> 8)
            account = accounts[cell]
            if account < board[_CAP]:
                account += on * bleed_cost + shared_cost
                if account < 0:
                    account &= _WANTS
            if account >= board[_CAP]:
                account = board[_CAP]
                capped = cell + 1
            accounts[cell] = account
    return capped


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
        unit_mc = self._unit_mc = cap_mc // _MOST_UNITS + 1  # at most 2^14 + 1
        board[_CAP] = cap_mc // unit_mc * 2
        self._refund = cap_mc // unit_mc // _FORGIVEN_IN_H * 2
        self.bleed = bytearray(cells)
        self.accounts = zeros("H", cells)
        self.aim = zeros("i", 4)
        self.count = 0  # of the cells that are on. Set to 0, it has `draw` switch them all off.
        self.since_refund_ms = self.dither = 0
        self.capped_cell = 0  # from 1

    def switch(self, level: "array[int]", cell_100uv: "array[int]") -> None:
        self.count = choose(
            self._cells, level, self.aim, self._board, self.accounts, cell_100uv, self.bleed, self._fans.load
        )

    def start_afresh(self) -> None:
        """Have each cell show its excess anew, at the next aim. May allocate."""
        self.aim[STOP] = ABOVE_ALL
        for cell in range(self._cells):
            self.accounts[cell] &= ~_WANTS

    def draw(self, cell_100uv: "array[int]", readings: "Readings", period_ms: int) -> None:
        """Set the currents, and charge a period in advance: an interlock that cuts it short hides nothing."""
        fans = self._fans
        fan_ua = fans.count and fans.running_ua(readings.pack_100uv)
        bleed_units = fan_units = refund = 0
        if period_ms:
            # A period may take less than a unit, and is then charged one in just that share of periods.
            unit_mc = self._unit_mc
            self.dither = (self.dither + _DITHER_STRIDE) % _DITHER_STEPS
            dither_mc = self.dither * unit_mc // _DITHER_STEPS
            bleed_ua = readings.high_100uv * self._bleed_q7 >> 7
            bleed_units = ((bleed_ua + 999) // 1000 * period_ms // 1000 + dither_mc) // unit_mc
            fan_units = ((fan_ua + 999) // 1000 * period_ms // 1000 + dither_mc) // unit_mc
            self.since_refund_ms += period_ms
            if self.since_refund_ms >= _HOUR_MS:
                self.since_refund_ms -= _HOUR_MS
                refund = self._refund
        self.capped_cell = drain(
            self._cells, self.accounts, self._board, self._current_ua, cell_100uv, self.bleed, fans.fan,
            fans.load, self.count and 1, fan_ua, 2 * bleed_units, 2 * fan_units, refund,
        )  # fmt: skip

    def typical_ua(self) -> int:
        return _TYPICAL_100UV * self._bleed_q7 >> 7

    def clear(self) -> None:
        if self.capped_cell:
            self.capped_cell = 0
            for cell in range(self._cells):
                self.accounts[cell] = 0
