"""SoC, resistance, capacity and limits for every cell, once a period.

Every tick counts charge. When a period ends its readings are kept, and the cells are worked through a
slice a tick, so that no tick is long. The pack's figures change together, after the last slice.
"""

from array import array

from ubms.config import Config
from ubms.core.capacity import Capacity
from ubms.core.cell_model import CellModel
from ubms.core.limits import Limits
from ubms.core.period import Period, clamp, is_read
from ubms.core.readings import Readings
from ubms.core.resistance import Resistance
from ubms.core.soc import MAX_SIGMA_PPM, SocFilter
from ubms.core.summary import Summary
from ubms.core.workspace import Workspace
from ubms.sample import Sample
from ubms.viper import const, ptr32, zeros

_SLICE_CELLS = const(56)
_QUIET_TICKS = const(3)  # left to the balancer in each period

# What is saved: a head, then for each cell its SoC, capacity, sigma with hysteresis, and scales
_SAVED_VERSION = const(1)
_HEAD = const(3)
_WORDS = const(4)
_UNWATCHED_PPM = const(5000)  # the least sigma after a restart


class Estimator:
    def __init__(self, config: Config) -> None:
        self._cells = cells = config["cells"]
        self._profile_mah = config["cell.capacity_mah"]
        ticks = config["estimate_ms"] // config["tick_ms"]
        slices = clamp((cells + _SLICE_CELLS - 1) // _SLICE_CELLS, 1, max(ticks - _QUIET_TICKS - 1, 1))
        self._slice = (cells + slices - 1) // slices
        self._hurried = ticks < 3  # there is no tick to spare, so a period's work is done as it ends
        self._work = Workspace(self._slice)

        self.period = Period(config)
        self.model = CellModel(config)
        self.filter = SocFilter(config)
        self.resistance = Resistance(config)
        self.capacity = Capacity(config)
        self.limits = Limits(config, self.model)
        self._summary = Summary(config)
        self.soc_ppm = self.filter.soc_ppm
        self.sigma_ppm = self.filter.sigma_ppm
        self.r_chg_uohm = self.limits.r_chg_uohm
        self.r_dis_uohm = self.limits.r_dis_uohm
        self.capacity_mah = self.capacity.capacity_mah
        self.configure(config)
        self.reset()

    def configure(self, config: Config) -> None:
        self._summary.configure(config)
        self.filter.configure(config["limit.full_100uv"], self._summary.top_ppm())
        self.limits.configure(config)

    def reset(self) -> None:
        """Forget all that was learned, and start again from the next voltages."""
        self.resistance.reset()
        self.limits.withdraw()
        self.model.reset()
        for cell in range(self._cells):
            self.seed(cell, 500_000, 0)
        self.ready = self.fresh = self.busy = False
        self.starting = True
        self.resistance_seeded = False
        self.next_cell = self._cells + 2
        self.pack_soc_ppm = self.soc_min_ppm = self.soc_max_ppm = self.outlier_cell = 0
        self.pack_sigma_ppm = MAX_SIGMA_PPM
        self.soh_ppm = 1_000_000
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
        for cell in range(self._cells):
            at = _HEAD + _WORDS * cell
            sigma = (self.sigma_ppm[cell] + 99) // 100 if self.filter.variance[cell] else 0
            words[at] = self.soc_ppm[cell]
            words[at + 1] = self.capacity_mah[cell]
            words[at + 2] = sigma << 8 | self.model.branch(cell) + 128
            words[at + 3] = self.resistance.packed(cell)
        return words

    def restore(self, words: "array[int]") -> bool:
        """Take what `saved` gave, before the first tick. A SoC that the first voltage belies is dropped."""
        head = (_SAVED_VERSION, self._cells, self._profile_mah)
        if len(words) != _HEAD + _WORDS * self._cells or tuple(words[:_HEAD]) != head:
            return False
        for cell in range(self._cells):
            at = _HEAD + _WORDS * cell
            sigma_ppm = (words[at + 2] >> 8 & 0xFFFF) * 100
            self.seed(
                cell, words[at], sigma_ppm and max(sigma_ppm, _UNWATCHED_PPM), capacity_mah=words[at + 1]
            )
            if sigma_ppm:
                self.model.set_branch(cell, clamp((words[at + 2] & 255) - 128, -100, 100))
            self.resistance.unpack(cell, words[at + 3])
        return True

    def step(self, sample: Sample, readings: Readings, balance_ua: ptr32) -> None:
        period = self.period
        due = period.gather(sample, readings, balance_ua)
        self.fresh = self.busy = False
        if self.starting and self.next_cell > self._cells:
            due = is_read(sample, readings)
        if due:
            while self.next_cell <= self._cells:  # only a late tick or a gap finds work left over
                self._work_on(readings)
            period.end(sample, readings)
            self._begin()
        if self.next_cell <= self._cells:
            self._work_on(readings)
            if self._hurried:
                self._work_on(readings)
                self.next_cell += 1
                self.fresh = True
        elif self.next_cell == self._cells + 1:
            self.next_cell += 1
            self.fresh = True

    def _begin(self) -> None:
        period, model = self.period, self.model
        model.begin(period)
        self.filter.begin(period, self.starting)
        self.resistance.begin(period, model.watched_ms, self.limits.one_second)
        self.capacity.begin(period, self.filter.drift_ppm)
        self.limits.begin()
        self.next_cell = 0

    def _work_on(self, readings: Readings) -> None:
        """The next slice of cells, or after the last of them, the pack."""
        self.busy = True
        if self.next_cell == self._cells:
            self._publish(readings)
            self.next_cell += 1
            return
        period, work, soc, scales = self.period, self._work, self.filter.soc, self.resistance.scales
        work.first = self.next_cell
        work.end = self.next_cell = min(work.first + self._slice, self._cells)
        self.model.run(period, work, soc, scales)
        self.filter.run(period, work, self.capacity.gains)
        self.capacity.run(work)
        if period.read:
            if self.starting and self.resistance_seeded:
                self._adopt_resistance()
            self.resistance.run(work)
            self.limits.run(period, work, soc, scales)

    def _adopt_resistance(self) -> None:
        """Turn seeded ohms into scales, now that the profile's at this temperature are known. Allocates."""
        work, scales = self._work, self.resistance.scales
        seeded = [
            (cell, self.r_chg_uohm[cell], self.r_dis_uohm[cell]) for cell in range(work.first, work.end)
        ]
        found = array("i", self.limits.found)
        self.limits.run(self.period, work, self.filter.soc, scales)
        self.limits.found[:] = found
        for cell, charge_uohm, discharge_uohm in seeded:
            self.resistance.rescale(cell, 0, charge_uohm, self.r_chg_uohm[cell])
            self.resistance.rescale(cell, 1, discharge_uohm, self.r_dis_uohm[cell])

    def _publish(self, readings: Readings) -> None:
        summary = self._summary
        summary.take(self.filter.soc_ppm, self.filter.sigma_ppm, self.capacity.gains, self.resistance.scales)
        self.pack_soc_ppm = summary.soc_ppm()
        self.pack_sigma_ppm = summary.sigma_ppm(self.pack_soc_ppm)
        self.soc_min_ppm = summary.lowest_ppm()
        self.soc_max_ppm = summary.highest_ppm()
        self.soh_ppm = summary.health_ppm()
        self.outlier_cell = summary.outlier(self.outlier_cell) if self.resistance.sure() else 0
        if self.period.read:
            self.limits.finish(readings, self.pack_soc_ppm)
        elif not self.period.held:
            self.limits.withdraw()
        self._publish_limits()
        self.ready = True
        self.starting = False

    def _publish_limits(self) -> None:
        amps_ma, watts = self.limits.amps_ma, self.limits.watts
        self.charge_limit_ma, self.charge_limit_w = amps_ma[0], watts[0]
        self.discharge_limit_ma, self.discharge_limit_w = amps_ma[1], watts[1]
        self.charge_peak_ma, self.charge_peak_w = amps_ma[2], watts[2]
        self.discharge_peak_ma, self.discharge_peak_w = amps_ma[3], watts[3]
