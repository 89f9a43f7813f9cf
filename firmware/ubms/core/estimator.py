"""SoC, resistance, capacity and limits for every cell, once a period.

Every tick counts charge. When a period ends its readings are kept, and the cells are worked through a
slice a tick, so that no tick is long. The pack's figures change together, after the last slice.
"""

from array import array

from ubms.config import Config
from ubms.core.capacity import Capacity
from ubms.core.cell_model import VIEW, CellModel
from ubms.core.limits import Limits
from ubms.core.period import Period, clamp
from ubms.core.readings import Readings
from ubms.core.resistance import Resistance
from ubms.core.soc import MAX_SIGMA_PPM, SocFilter
from ubms.core.summary import Summary
from ubms.sample import Sample
from ubms.viper import const, ptr32, zeros

_SLICE_CELLS = const(42)
_OTHER_TICKS = const(5)  # of a period: one to begin it, one for the pack, and three left to the balancer
_GENTLE_RATE = const(102)  # C/10
_NONE = (0, 0, 0, 0)

# Stages of a period's work
_IDLE = const(0)
_CELLS = const(1)
_PACK = const(2)
_DONE = const(3)

# What is saved: a head, then for each cell its SoC, capacity, sigma with hysteresis, and scales
_SAVED_VERSION = const(1)
_LOAD = const(3)  # how hard the pack had been working: it may not have relaxed by the next start
_HEAD = const(4)
_MOST_LOAD = const(4096)  # 4C
_WORDS = const(4)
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

        view = zeros("i", self._slice * VIEW)
        self.period = Period(config)
        self.model = CellModel(config, view)
        self.filter = SocFilter(config, view)
        self.resistance = Resistance(config, view)
        self.capacity = Capacity(config, view)
        self.limits = Limits(config, self.model, view)
        self.soc_ppm = self.filter.soc_ppm
        self.sigma_ppm = self.filter.sigma_ppm
        self.r_chg_uohm = self.limits.r_chg_uohm
        self.r_dis_uohm = self.limits.r_dis_uohm
        self.capacity_mah = self.capacity.capacity_mah
        self.configure(config)
        self.reset()

    def configure(self, config: Config) -> None:
        super().configure(config)
        self.filter.configure(config["limit.full_100uv"], self._top_ppm)
        self.limits.configure(config)
        self.model.terms.refresh(0, self._cells, 1, self.filter.socs, self.period.temp_dk, True)

    def reset(self) -> None:
        """Forget all that was learned, and start again from the next voltages."""
        self.restored_load = 0
        self.resistance.reset()
        for cell in range(self._cells):
            self.seed(cell, 500_000, 0)
        self.ready = self.fresh = self.busy = self.restored = self.resistance_seeded = False
        self.stage = _IDLE
        self.next_cell = 0
        self._publish_limits()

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
        self.r_chg_uohm[cell] = r_chg_uohm
        self.r_dis_uohm[cell] = r_dis_uohm
        if r_chg_uohm or r_dis_uohm:
            self.resistance_seeded = True

    def saved(self) -> "array[int]":
        """What is worth keeping over a restart. Scales are in percent of the profile's resistance."""
        words = zeros("i", _HEAD + _WORDS * self._cells)
        words[0], words[1], words[2] = _SAVED_VERSION, self._cells, self._profile_mah
        words[_LOAD] = self.model.recent_load()
        for cell in range(self._cells):
            at = _HEAD + _WORDS * cell
            sigma = (self.sigma_ppm[cell] + 99) // 100 if self.filter.variances[cell] else 0
            words[at] = self.soc_ppm[cell]
            words[at + 1] = self.capacity_mah[cell]
            words[at + 2] = sigma << 8 | self.model.branch(cell)
            words[at + 3] = self.resistance.packed(cell)
        return words

    def restore(self, words: "array[int]") -> bool:
        """Take what `saved` gave, before the first tick. A SoC that the first voltage belies is dropped."""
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
        period = self.period
        due = period.gather(sample, readings, balance_ua)
        self.fresh = self.stage == _DONE
        if self.fresh:
            self.stage = _IDLE
        if not self.ready:
            due = period.readable and self.stage == _IDLE
        self.busy = due or self.stage != _IDLE
        if due:
            while _IDLE < self.stage < _DONE:  # only a late tick or a gap finds work left over
                self._work(readings)
            period.end(sample, readings, not self.ready)
            self._begin()
            while self._hurried and self.stage < _DONE:
                self._work(readings)
            if self._hurried:
                self.stage, self.fresh = _IDLE, True
        elif self.busy:
            self._work(readings)

    def _begin(self) -> None:
        period = self.period
        if not self.ready:  # a pack found full, and not charging, has not been drawn on
            self.model.forget(period.mean_100uv > self._charged_100uv and period.rate < _GENTLE_RATE)
            self.model.unknown = max(self.model.unknown, self.restored_load << 15)
        self.model.begin(period)
        self.filter.begin(period)
        self.resistance.begin(period, self.limits.one_second)
        self.capacity.begin(period, self.filter.drift_ppm, self.model.filtered[1] >> 15)
        self.limits.begin()
        self.stage, self.next_cell = _CELLS, 0

    def _work(self, readings: Readings) -> None:
        """The next slice of cells, or after the last of them, the pack."""
        period, capacity, socs, scales = self.period, self.capacity, self.filter.socs, self.resistance.scales
        if self.stage == _PACK:
            self._sum_up(self.soc_ppm, self.sigma_ppm, capacity.gains, scales, self.resistance.sure)
            if not period.held:
                self.limits.finish(period, readings, self.pack_soc_ppm, self.pack_sigma_ppm)
            self.stage, self.ready = _DONE, True
            self._publish_limits()
            return
        first = self.next_cell
        self.next_cell = end = clamp(
            first + (self._slice if self.ready else (self._slice + 3) >> 2), 0, self._cells
        )
        if end == self._cells:
            self.stage = _PACK
        if not self.ready:
            self._start(first, end)
            return
        self.model.run(first, end, period, self.filter, capacity, scales)
        self.filter.run(first, end, period)
        if period.read_ms:
            capacity.run(first, end, period)
            self.resistance.run(first, end, socs)
            self.limits.run(first, end, period, socs, scales)

    def _start(self, first: int, end: int) -> None:
        """A slice of the first reading. It allocates, and is slow, so its slices are short."""
        period, capacity, socs, scales = self.period, self.capacity, self.filter.socs, self.resistance.scales
        if not self.restored:  # a pack is charged to the top and then drawn on
            for cell in range(first, end):
                self.model.set_branch(cell, 200 if period.cell_100uv[cell] > self._charged_100uv else 0)
        self.model.run(first, end, period, self.filter, capacity, scales)
        self.filter.start(first, end, period)
        seeded = self.r_chg_uohm[first:end], self.r_dis_uohm[first:end]
        self.limits.run(first, end, period, socs, scales)
        if self.resistance_seeded:  # only now is the profile's resistance at this temperature known
            for cell in range(first, end):
                self.resistance.rescale(cell, 0, seeded[0][cell - first], self.r_chg_uohm[cell])
                self.resistance.rescale(cell, 1, seeded[1][cell - first], self.r_dis_uohm[cell])
            self.limits.run(first, end, period, socs, scales)

    def _publish_limits(self) -> None:
        amps_ma = self.limits.amps_ma if self.ready else _NONE
        watts = self.limits.watts if self.ready else _NONE
        self.charge_peak_ma, self.charge_limit_ma, self.discharge_peak_ma, self.discharge_limit_ma = amps_ma
        self.charge_peak_w, self.charge_limit_w, self.discharge_peak_w, self.discharge_limit_w = watts
