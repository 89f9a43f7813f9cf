"""SoC, resistance, capacity and limits for every cell, once a period.

Every tick counts charge. When a period ends its readings are kept, and the work is done a stage a tick, so
that no tick is long. A kernel's first two arguments are its only registers, so one is often scratch.
"""

from array import array

from ubms.config import Config
from ubms.core.capacity import Capacity
from ubms.core.cell_model import FILTERED, CellModel
from ubms.core.cell_terms import TERMS
from ubms.core.limits import Limits
from ubms.core.period import DUE, TURNS, Period, clamp, is_readable
from ubms.core.readings import Readings
from ubms.core.readout import Readout
from ubms.core.resistance import EVENT, WINDOW, Resistance
from ubms.core.soc import MAX_SIGMA_PPM, SIGMA_SHIFT, SocFilter
from ubms.core.summary import Summary
from ubms.sample import Sample
from ubms.viper import const, ptr32, zeros

_SLICE_CELLS = const(42)
_STARTING_CELLS = const(28)
_OTHER_TICKS = const(8)  # of a period, beside the filter's: four here, three for the balancer and one free
_GENTLE_RATE = const(102)  # C/10

# Stages of a period's work, after the tick that begins it
_IDLE = const(0)
_FILTER = const(1)  # and capacity. Where every cell has its turn, it goes a slice at a time.
_WINDOW = const(2)  # of the resistance: only one period in ten has this stage
_EVENT = const(3)  # of the resistance, and the pack's SoC
_CHARGE = const(4)  # the limits
_DISCHARGE = const(5)
_DONE = const(6)

# What is saved: a head, then for each cell its SoC, capacity, sigma with hysteresis, and scales
_SAVED_VERSION = const(1)
_LOAD = const(3)  # how hard the pack had been working: it may not have relaxed by the next start
_HEAD = const(4)
_MOST_LOAD = const(4096)  # 4C
_WORDS = const(4)
_PIECE_CELLS = const(32)
_UNWATCHED_PPM = const(5000)  # the least sigma after a restart


class Estimator(Summary):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        cells = config["cells"]
        self._profile_mah = config["cell.capacity_mah"]
        self._charged_100uv = config.table("cell.ocv_100uv")[-5]
        spare_ticks = config["estimate_ms"] // config["tick_ms"] - _OTHER_TICKS
        self._hurried = spare_ticks < 1  # so a period's work is all done as it ends
        slices = clamp((cells + _SLICE_CELLS - 1) // _SLICE_CELLS, 1, max(spare_ticks, 1))
        self._slice = (cells + slices - 1) // slices
        self._found = zeros("i", 4)

        terms = zeros("H", cells * TERMS)
        # What each reading says of its cell, and how surely: the model's stage hands these on within a tick.
        implied, doubts = zeros("H", cells), zeros("H", cells)
        self.period = Period(config)
        self.model = CellModel(config, terms, implied, doubts)
        self.filter = SocFilter(config, implied, doubts)
        self.resistance = Resistance(config, terms)
        self.capacity = Capacity(config, implied, doubts)
        self.limits = Limits(config, terms, self.model.shared)
        self.socs = self.filter.socs  # in 2^-28
        self.sigmas = self.filter.sigmas  # in 8 ppm
        self.gains = self.capacity.gains  # the profile's capacity over the cell's, in 2^-13
        self.chg_100uv, self.dis_100uv = zeros("H", cells), zeros("H", cells)  # a second's drop at 1C
        self.soc_ppm = Readout(self.socs, 1_000_000, 1 << 28)
        self.sigma_ppm = Readout(self.sigmas, 1 << SIGMA_SHIFT, 1)
        self.capacity_mah = Readout(self.gains, self._profile_mah << 13)
        self.r_chg_uohm = Readout(self.chg_100uv, 100_000, self._profile_mah)
        self.r_dis_uohm = Readout(self.dis_100uv, 100_000, self._profile_mah)
        self.configure(config)
        self.unlearn()

    def configure(self, config: Config) -> None:
        super().configure(config)
        self.filter.configure(config["limit.full_100uv"], self._top)
        self.limits.configure(config)
        self.model.refresh(0, self._cells, 0, self.socs, self.period.temp_dk)

    def unlearn(self) -> None:
        """Forget all that was learned, and start again from the next voltages."""
        self.restored_load = 0
        self.resistance.unlearn()
        for cell in range(self._cells):
            self.seed(cell, 500_000, 0)
        self.ready = self.fresh = self.busy = self.restored = self.resistance_seeded = False
        self.stage = _IDLE
        self.next_cell = 0
        self.charge_peak_ma = self.charge_peak_w = self.charge_limit_ma = self.charge_limit_w = 0
        self.discharge_peak_ma = self.discharge_peak_w = self.discharge_limit_ma = self.discharge_limit_w = 0

    def seed(
        self,
        cell: int,
        soc_ppm: int,
        sigma_ppm: int,
        r_chg_uohm: int = 0,
        r_dis_uohm: int = 0,
        capacity_mah: int = 0,
    ) -> None:
        """A cell's start, before the first tick. 0 is the profile's value; a sigma of 0 is no SoC at all."""
        self.filter.seed(cell, clamp(soc_ppm, 0, 1_000_000), clamp(sigma_ppm, 0, MAX_SIGMA_PPM))
        self.capacity.seed(cell, capacity_mah)
        for drops, uohm in ((self.chg_100uv, r_chg_uohm), (self.dis_100uv, r_dis_uohm)):
            drops[cell] = clamp((uohm * self._profile_mah + 50_000) // 100_000, 0, 65_535)
        if r_chg_uohm or r_dis_uohm:
            self.resistance_seeded = True

    def saved(self) -> "list[array[int]]":
        """What is worth keeping over a restart. In pieces, as the heap may have no hole for the whole."""
        pieces = [array("i", (_SAVED_VERSION, self._cells, self._profile_mah, self.model.recent_load()))]
        for cell in range(self._cells):
            if cell % _PIECE_CELLS == 0:
                pieces.append(zeros("i", _WORDS * min(_PIECE_CELLS, self._cells - cell)))
            words, at = pieces[-1], cell % _PIECE_CELLS * _WORDS
            sigma = (self.sigma_ppm[cell] + 99) // 100 if self.filter.variances[cell] else 0
            words[at] = self.soc_ppm[cell]
            words[at + 1] = self.capacity_mah[cell]
            words[at + 2] = sigma << 8 | self.model.branch(cell)
            words[at + 3] = self.resistance.packed(cell)  # in percent of the profile's
        return pieces

    def restore(self, words: "array[int]") -> bool:
        """Take what `saved` gave, joined, before the first tick. A SoC that the voltage belies is dropped."""
        head = (_SAVED_VERSION, self._cells, self._profile_mah)
        if len(words) != _HEAD + _WORDS * self._cells or tuple(words[:_LOAD]) != head:
            return False
        self.restored_load = clamp(words[_LOAD], 0, _MOST_LOAD)
        for cell in range(self._cells):
            at = _HEAD + _WORDS * cell
            sigma_ppm = (words[at + 2] >> 8 & 0xFFFF) * 100
            self.seed(
                cell, words[at], sigma_ppm and max(sigma_ppm, _UNWATCHED_PPM), capacity_mah=words[at + 1]
            )
            self.restored = sigma_ppm > 0
            self.model.set_branch(cell, words[at + 2] & 255)
            for slot in range(3):
                self.resistance.rescale(cell, slot, words[at + 3] >> 10 * slot & 1023, 100)
        return True

    def step(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> None:
        stage = self.stage
        due = self.period.gather(sample, readings, balance_ua)
        if due == DUE and stage and not self.period.held:
            due = 0  # readings that come back after a failure wait for the last period's stages
        self.fresh = stage == _DONE
        if stage == _DONE:
            self.stage = stage = _IDLE
        if not self.ready:
            due = not stage and is_readable(sample, readings)
        self.busy = due != 0 or stage != _IDLE
        if due:
            while _IDLE < self.stage < _DONE:  # only a late tick or a gap finds work left over
                self._work()
            self._begin(sample, readings)
            while self._hurried and self.stage != _DONE:
                self._work()
            if self._hurried:
                self.stage, self.fresh = _IDLE, True
        elif stage:
            self._work()
            # A small pack takes two stages a tick, which leaves more ticks to the diagnostics.
            if self._cells <= _SLICE_CELLS and self.ready and self.stage < _DONE:
                self._work()

    def _begin(self, sample: Sample, readings: Readings) -> None:
        period, model = self.period, self.model
        period.end(sample, readings, not self.ready)
        if not self.ready:  # a pack found full, and not charging, has not been drawn on
            model.forget(
                period.mean_100uv > self._charged_100uv and period.rate < _GENTLE_RATE, self.restored_load
            )
        model.begin(period)
        if period.brief:
            model.refresh(period.turn, self._cells, TURNS, self.socs, period.temp_dk)
        self.filter.begin(period)
        self.resistance.begin(period, self.limits.one_second)
        self.capacity.begin(period, self.filter.drift_ppm, model.shared[FILTERED + 1] >> 15)
        self.stage, self.next_cell = _FILTER, 0

    def _work(self) -> None:
        stage = self.stage
        self.stage = stage + 1
        if stage == _FILTER:
            self._filter()
        elif stage == _WINDOW:
            self.resistance.run(WINDOW, self.model, self.socs)
        elif stage == _EVENT:
            if self.resistance.marking:
                self.resistance.run(EVENT, self.model, self.socs)
            self._sum_up(self.socs, self.sigmas, self.gains, self.resistance.scales, self.resistance.sure)
        else:
            self._limit(stage - _CHARGE)

    def _filter(self) -> None:
        period, first, end = self.period, self.next_cell, self._cells
        if period.stride == 1:  # the first reading is slow, so its slices are short
            end = min(first + (self._slice if self.ready else _STARTING_CELLS), end)
        if not period.brief:
            self.model.refresh(first, end, 1, self.socs, period.temp_dk)
        if end < self._cells:
            self.stage, self.next_cell = _FILTER, end
        elif not self.resistance.windowing:
            self.stage = _EVENT
        if not (self.ready or self.restored):
            self.model.guess_branches(first, end, period.cell_100uv, self._charged_100uv)
        self.model.run(first, end, period, self.filter, self.capacity, self.resistance.scales)
        self.filter.run(first, end, period)
        if self.ready:
            self.capacity.run(first, end, period)

    def _limit(self, side: int) -> None:
        period, drops = self.period, self.dis_100uv if side else self.chg_100uv
        if self.resistance_seeded and not self.ready:  # only now is the profile's resistance here known
            seeded = drops[:]
            self.limits.run(side, period, self.socs, self.resistance.scales, drops)
            for cell in range(self._cells):
                self.resistance.rescale(cell, side, seeded[cell], drops[cell])
        if period.read_ms:
            self.limits.run(side, period, self.socs, self.resistance.scales, drops)
        if period.held:
            return
        found = self._found
        # Out of balance, the pack's SoC is a share of less than a cell: it overstates what is left.
        if side:
            left_ppm = min(self.pack_soc_ppm, self.soc_min_ppm)
        else:
            left_ppm = 1_000_000 - max(self.pack_soc_ppm, self.soc_max_ppm)
        self.limits.finish(side, period, left_ppm, self.pack_sigma_ppm, found)
        if side:
            self.discharge_peak_ma, self.discharge_peak_w, self.discharge_limit_ma, self.discharge_limit_w = (
                found
            )
            self.ready = True
        else:
            self.charge_peak_ma, self.charge_peak_w, self.charge_limit_ma, self.charge_limit_w = found
