"""One LTC681x: its registers, watchdog, discharge timer and bleed switches.

Timers are lazy. Nothing happens between commands until someone asks, and `catch_up` then plays what fell
due, each event at its own time.
"""

from collections.abc import Callable, Sequence
from math import inf
from struct import pack

from ubms_host.sim.chips.adc import AUX, CELLS, SLOTS, STATUS, Adc
from ubms_host.sim.chips.clock import Clock
from ubms_host.sim.chips.datasheet import DISCHARGE_MINUTES, Chip, Command, Timing, Unconfirmed
from ubms_host.sim.chips.harness import Harness

_CLEARED = 0xFFFF
_DEFAULT_A = bytes((0xF8, 0, 0, 0, 0, 0))
_DEFAULT_B = bytes((0x0F, 0, 0, 0, 0, 0))
_REFON, _DTEN, _ADCOPT = 4, 2, 1  # in byte A0
_DTMEN = 8  # in byte B1
_REVISION = 0x30
_DIAGN_S = 400e-6
_MONITOR_PERIOD_S = 30.0
_SHUTDOWN_C = 150.0
_RESULT_GROUPS = {
    **{f"RDCV{group}": CELLS + 3 * index for index, group in enumerate("ABCDEF")},
    **{f"RDAUX{group}": AUX + 3 * index for index, group in enumerate("ABC")},
    "RDSTATA": STATUS,
}


class Ltc681x:
    def __init__(
        self,
        chip: Chip,
        clock: Clock,
        mask: int,
        cell_volts: Callable[[], Sequence[float]],
        gpio_ratio: Callable[[int], float],
        seed: int = 0,
    ) -> None:
        """`cell_volts()` has a value for each channel in `mask`; `gpio_ratio(n)` is GPIOn over VREF2."""
        self.chip = chip
        self.harness = Harness(chip.channels, mask, cell_volts)
        self.adc = Adc(chip, self.harness, gpio_ratio, seed)
        self.timing = Timing()
        self.unconfirmed = Unconfirmed()
        self.dten = False  # the level of that pin
        self.watchdog_resets = 0
        self.misuse: list[str] = []
        self._clock = clock
        self._outputs = (0, 0)  # masks of the closed bleed switches and of the GPIOs pulled down
        self._outputs_since = clock.now
        self._seconds_in: dict[tuple[int, int], float] = {}
        self.power_cycle()

    def power_cycle(self) -> None:
        self.config_a, self.config_b = bytearray(_DEFAULT_A), bytearray(_DEFAULT_B)
        self.muted = False
        self._results = [_CLEARED] * SLOTS
        self._compared: tuple[list[int], bytes] | None = None  # the cells and limits behind the flags
        self._mux_failed, self._was_hot = True, False
        self._plain = {"COMM": bytes(6), "SCTRL": bytes(6), "PWM": b"\xff" * 6, "PSB": b"\xff" * 3 + bytes(3)}
        self._pending: list[tuple[int, list[int]]] = []
        self._converting = ""
        self._done_at = self._sleep_at = self._timer_ends_at = self._monitor_at = self._reference_at = inf
        self._drive(self._clock.now)

    # What the board sees

    @property
    def bleeding(self) -> int:
        """The closed switches, with bit 0 for channel 1."""
        self.catch_up()
        return self._outputs[0]

    @property
    def pulled_down(self) -> int:
        """The GPIOs that are driven low, with bit 0 for GPIO1."""
        self.catch_up()
        return self._outputs[1]

    @property
    def asleep(self) -> bool:
        self.catch_up()
        return self._sleep_at == inf

    @property
    def busy(self) -> bool:
        self.catch_up()
        return bool(self._converting)

    def take_outputs(self) -> dict[tuple[int, int], float]:
        """The seconds spent in each state of (bleeding, pulled_down) since the last call."""
        self.catch_up()
        self._account(self._clock.now)
        taken, self._seconds_in = self._seconds_in, {}
        return taken

    def upset(self, byte: int, bits: int) -> None:
        """Flip bits of configuration group A, as interference might."""
        self.catch_up()
        self.config_a[byte] ^= bits
        self._drive(self._clock.now)

    # What the chain does to it

    def wake(self, when: float) -> float:
        """A wake-up signal finds the port idle. Returns the time at which the port is ready."""
        asleep = self.asleep
        if asleep or self.chip.number == 6804:
            self._sleep_at = when + self.timing.sleep_s
        return when + (self.chip.wake_s if asleep else self.timing.ready_s)

    def feed(self) -> None:
        self.catch_up()
        self._sleep_at = self._clock.now + self.timing.sleep_s

    def read(self, name: str) -> bytes:
        self.feed()
        if name in _RESULT_GROUPS:
            first = _RESULT_GROUPS[name]
            return pack("<3H", *self._results[first : first + 3])
        if name == "RDCFGA":
            return self._read_config_a()
        if name == "RDCFGB":
            return self._read_config_b()
        if name == "RDAUXD":
            flags = self._flags() >> 24 & (1 << 2 * (self.chip.channels - 12)) - 1
            return pack("<3H", self._results[AUX + 9], 0xFFFF, 0xF000 | flags)
        if name == "RDSTATB":
            health, self._was_hot = _REVISION | self._mux_failed << 1 | self._was_hot, False
            return pack("<HI", self._results[STATUS + 3], self._flags() & 0xFFFFFF | health << 24)
        return self._plain[name[2:]]

    def write(self, name: str, block: bytes) -> None:
        self.catch_up()
        now = self._clock.now
        if name == "WRCFGA":
            if not block[0] & _REFON:
                self._reference_at = inf
            elif self._reference_at == inf:
                self._reference_at = now + self.timing.reference_s
            self.config_a[:] = block
            minutes = DISCHARGE_MINUTES[block[5] >> 4]
            self._timer_ends_at = now + 60 * minutes if minutes and self.dten else inf
        elif name == "WRCFGB":
            self.config_b[:] = block
        else:
            self._plain[name[2:]] = block
        self._drive(now)

    def execute(self, command: Command) -> None:
        self.feed()
        name = command.name
        if name == "CLRCELL":
            self._results[CELLS:AUX] = [_CLEARED] * (AUX - CELLS)
        elif name == "CLRAUX":
            self._results[AUX:STATUS] = [_CLEARED] * (STATUS - AUX)
        elif name == "CLRSTAT":
            self._results[STATUS:] = [_CLEARED] * (SLOTS - STATUS)
            self._compared, self._mux_failed, self._was_hot = None, True, True
        elif name == "CLRSCTRL":
            self._plain["SCTRL"] = bytes(6)
        elif name in ("MUTE", "UNMUTE"):
            self.muted = name == "MUTE"
            self._drive(self._clock.now)
        elif name not in ("PLADC", "STCOMM", "STSCTRL"):
            self._start_conversion(command)

    def _start_conversion(self, command: Command) -> None:
        if self._converting:
            self.misuse.append(f"{command.name} while {self._converting} was running")
            if not self.unconfirmed.second_conversion_restarts:
                return
        if self.adc.dead:
            return
        now, refon = self._clock.now, self.config_a[0] & _REFON
        start = max(now, min(self._reference_at, now + self.timing.reference_s))
        if command.name == "DIAGN":
            seconds, self._pending = _DIAGN_S, []
        else:
            adcopt = self.config_a[0] & _ADCOPT
            seconds, self._pending = self.adc.convert(command, adcopt, start, self._outputs[1], refon)
        self._converting, self._done_at = command.name, start + seconds * self.timing.slowness
        if self.unconfirmed.busy_results_read_cleared:
            for first, codes in self._pending:
                self._results[first : first + len(codes)] = [_CLEARED] * len(codes)

    # Timers

    def catch_up(self) -> None:
        now = self._clock.now
        if now >= self._done_at:
            self._end_conversion()
        while now >= self._sleep_at or now >= self._timer_ends_at or now >= self._monitor_at:
            when = min(self._sleep_at, self._timer_ends_at, self._monitor_at)
            if when == self._sleep_at:
                self._watchdog_expires(when)
            elif when == self._timer_ends_at:
                self._discharge_timer_expires()
            else:
                self._release_low_cells(when)
            self._drive(when)
        if self.adc.die_c >= _SHUTDOWN_C:
            self.config_a[:], self.config_b[:], self._was_hot = _DEFAULT_A, _DEFAULT_B, True
            self._reference_at = self._timer_ends_at = inf
            self._drive(now)

    def _end_conversion(self) -> None:
        for first, codes in self._pending:
            self._results[first : first + len(codes)] = codes
        if self._converting == "DIAGN":
            self._mux_failed = "DIAGN" in self.adc.failing
        elif self._converting in ("ADCV", "ADCVAX", "ADCVSC", "ADOW"):
            self._compared = self._results[: self.chip.channels], bytes(self.config_a[1:4])
        self._converting, self._done_at = "", inf

    def _watchdog_expires(self, when: float) -> None:
        self.watchdog_resets += 1
        self._sleep_at = self._reference_at = inf
        under = self.config_a[1], self.config_a[2] & 0x0F
        self.config_a[:4] = _DEFAULT_A[:4]
        self.config_b[0] |= 0x0F
        if self._timer_ends_at == inf:
            self._discharge_timer_expires()
        elif self.config_b[1] & _DTMEN:
            self._monitor_at = when + _MONITOR_PERIOD_S
            if self.unconfirmed.vuv_survives_with_dtmen:
                self.config_a[1:3] = under
        if self.unconfirmed.watchdog_clears_mute:
            self.muted = False
        if self.unconfirmed.sleep_clears_results:
            self._results = [_CLEARED] * SLOTS

    def _discharge_timer_expires(self) -> None:
        self._timer_ends_at = self._monitor_at = inf
        self.config_a[4:] = _DEFAULT_A[4:]
        self.config_b[:] = bytes([self.config_b[0] & 0x0F]) + _DEFAULT_B[1:]

    def _release_low_cells(self, when: float) -> None:
        self._monitor_at = when + _MONITOR_PERIOD_S if self._sleep_at == inf else inf
        under_v = ((self.config_a[1] | (self.config_a[2] & 0x0F) << 8) + 1) * 1.6e-3
        volts = self.harness.cell_volts()
        keep = ~sum(1 << channel for channel, v in zip(self.harness.used, volts, strict=True) if v < under_v)
        self.config_a[4] &= keep
        self.config_a[5] &= keep >> 8 | 0xF0
        self.config_b[0] &= keep >> 8 | 0x0F
        self.config_b[1] &= keep >> 16 | 0xFC

    # Outputs and read-back

    def _drive(self, when: float) -> None:
        a, b = self.config_a, self.config_b
        switches = 0 if self.muted else a[4] | (a[5] & 0x0F | b[0] & 0xF0) << 8 | (b[1] & 3) << 16
        outputs = switches & (1 << self.chip.channels) - 1, ~(a[0] >> 3 | b[0] << 5) & 0x1FF
        if outputs != self._outputs:
            self._account(when)
            if outputs[0] != self._outputs[0]:
                self.harness.switch(when, outputs[0])
                if outputs[0] and self._converting == "ADCV":
                    self.misuse.append("bleeding began while the cells were being converted")
            self._outputs = outputs

    def _account(self, when: float) -> None:
        held_s, self._outputs_since = when - self._outputs_since, when
        self._seconds_in[self._outputs] = self._seconds_in.get(self._outputs, 0.0) + held_s

    def _levels(self, gpios: range) -> int:
        threshold_v = 1.2 if self.unconfirmed.undefined_level_reads_high else 2.7
        reference = float(self._reference_at < inf)
        volts = (self.adc.gpio_v(gpio, self._outputs[1], reference) for gpio in gpios)
        return sum((value > threshold_v) << bit for bit, value in enumerate(volts))

    def _read_config_a(self) -> bytes:
        a, now = self.config_a, self._clock.now
        refon = a[0] & _REFON and (now >= self._reference_at or self.unconfirmed.refon_reads_set_early)
        first = self._levels(range(1, 6)) << 3 | _REFON * bool(refon) | _DTEN * self.dten | a[0] & _ADCOPT
        if self._timer_ends_at < inf:
            left = (self._timer_ends_at - now) / 60
            dcto = min(sum(minutes < left for minutes in DISCHARGE_MINUTES), 15)
        else:
            dcto = a[5] >> 4 if self.unconfirmed.dcto_reads_back_without_dten else 0
        return bytes((first, *a[1:5], dcto << 4 | a[5] & 0x0F))

    def _read_config_b(self) -> bytes:
        first = self.config_b[0] & 0xF0 | self._levels(range(6, 10))
        second = self.config_b[1] & 0x7F | self.muted << 7
        if self.chip.number == 6812:
            high = self.unconfirmed.reserved_bits_read_high
            first, second = first & 0x7F | 0x80 * high, second & 0xFC | 3 * high
        return bytes((first, second, 0, 0, 0, 0))

    def _flags(self) -> int:
        """Two bits a channel: under-voltage, then over-voltage."""
        if self._compared is None:
            return (1 << 36) - 1
        codes, limits = self._compared
        both = int.from_bytes(limits, "little")
        under, over = ((both & 0xFFF) + 1) * 16, (both >> 12) * 16
        return sum(((code < under) | (code > over) << 1) << 2 * index for index, code in enumerate(codes))
