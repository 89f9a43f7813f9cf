"""The estimator alone, fed by hand, from a measured cycle, or from the simulator's pack."""

import csv
import math
import random
from array import array
from bisect import bisect_left, bisect_right
from functools import cache
from typing import NamedTuple

from ubms.core.estimator import Estimator
from ubms.core.readings import Readings
from ubms.sample import FAILED, HELD, Sample
from ubms_host.config.board import board_for_cells
from ubms_host.config.profile import RESISTANCES, load_profile
from ubms_host.config.units import to_100uv, to_dk
from ubms_host.sim.cells import Cell
from ubms_host.sim.chemistry import LFP, NMC
from ubms_host.sim.pack import Circuit, Pack

HG2, A123 = "lg-18650hg2", "a123-26650"
GUESS_PPM = 300_000
profile_named = cache(load_profile)


class Rig:
    def __init__(self, profile=HG2, cells=1, tick_ms=1000, estimate_s=1, sensors=1, **settings):
        """`settings` change the compiled configuration, with `limit_full_100uv` for "limit.full_100uv"."""
        self.profile = profile_named(profile) if isinstance(profile, str) else profile
        self.config = board_for_cells(self.profile, cells, sensors, estimate_s).config()
        self.config["tick_ms"] = self.tick_ms = tick_ms
        for key, value in settings.items():
            self.config[key.replace("_", ".", 1)] = value
        self.cells = cells
        self.estimator = Estimator(self.config)
        self.sample, self.readings = Sample(cells, sensors), Readings()
        self.balance_ua = array("i", [0] * cells)
        self._uncounted_mc = 0.0
        self._ticked = False

    def seed(self, soc, sigma_ppm=GUESS_PPM):
        for cell in range(self.cells):
            self.estimator.seed(cell, round(1e6 * min(max(soc, 0), 1)), sigma_ppm)
        return self

    def tick(self, current_a, volts, temp_c=25.0, flags=0, gap_s=0):
        sample = self.sample
        sample.elapsed_ms = self.tick_ms if self._ticked else 0
        self._ticked = True
        self._uncounted_mc += current_a * sample.elapsed_ms
        sample.current_ma, sample.charge_mc = round(1000 * current_a), round(self._uncounted_mc)
        self._uncounted_mc -= sample.charge_mc
        for cell, cell_v in enumerate(volts if isinstance(volts, list) else [volts] * self.cells):
            sample.cell_100uv[cell] = min(max(to_100uv(cell_v), 0), 0xFFFF)
        for sensor, celsius in enumerate(temp_c if isinstance(temp_c, list) else [temp_c]):
            sample.temp_dk[sensor] = FAILED if celsius is None else to_dk(celsius)
        sample.flags, sample.gap_s = flags, gap_s
        self.readings.step(sample)
        self.estimator.step(sample, self.readings, self.balance_ua)

    def hold(self, seconds, *inputs, **more):
        for _ in range(round(1000 * seconds / self.tick_ms)):
            self.tick(*inputs, **more)

    @property
    def soc_pct(self):
        return self.estimator.pack_soc_ppm / 1e4


class Simulated(Rig):
    """On the simulator's cells, whose physics are not the profile's. Each cell is (capacity, resistance)."""

    def __init__(self, profile=HG2, soc=0.6, cells=((1, 1),), ambient_c=25, noise_v=3e-4, **options):
        super().__init__(profile, len(cells), **options)
        built = [Cell(self.profile.capacity_ah * size, soc, resistance) for size, resistance in cells]
        self.pack = Pack(LFP if profile == A123 else NMC, built, Circuit(1), ambient_c=ambient_c)
        self.offset_a = 0.0
        self._noise_v = noise_v
        self._chance = random.Random(1)

    def run(self, seconds, rate_c, until=None):
        pack = self.pack
        pack.current_a = rate_c * self.profile.capacity_ah
        for _ in range(round(1000 * seconds / self.tick_ms)):
            if self._ticked:
                pack.advance(self.tick_ms / 1000)
            volts = [cell_v + self._chance.gauss(0, self._noise_v) for cell_v in pack.voltages()]
            self.tick(pack.current_a + self.offset_a, volts, pack.temp_c(0))
            if until and until(volts):
                break

    def drive(self, seconds, mean_c=-0.3, swing_c=1.0):
        """Random steps that each last a few seconds."""
        end_s = self.pack.time_s + seconds
        while self.pack.time_s < end_s:
            self.run(self._chance.choice((2, 4, 8, 15, 30)), mean_c + swing_c * self._chance.uniform(-1, 1))

    def error_pct(self, cell=0):
        return self.estimator.soc_ppm[cell] / 1e4 - 100 * self.pack.soc(cell)


class Row(NamedTuple):
    current_a: float
    volts: float
    temp_c: float
    flags: int
    soc: float


@cache
def cycle(data, cell, name, tick_ms=1000):
    """A measured test as ticks, with the cycler's count as the true SoC."""
    with (data / "cells" / cell / f"{name}.csv").open() as file:
        time_s, amps, volts, temp_c, ah = zip(
            *(map(float, row) for row in list(csv.reader(file))[1:]), strict=True
        )
    full_ah, capacity_ah = ah[-1] if name.startswith("charge") else 0, profile_named(cell).capacity_ah
    rows, last = [], None
    for tick in range(int(time_s[-1] * 1000 / tick_ms)):
        now = tick * tick_ms / 1000
        read, ahead = max(bisect_right(time_s, now + 0.03) - 1, 0), bisect_left(time_s, now - 0.03)
        soc = 1 + (ah[read] + amps[ahead] * (now - time_s[read]) / 3600 - full_ah) / capacity_ah
        rows.append(Row(amps[ahead], volts[read], temp_c[read], HELD if read == last else 0, soc))
        last = read
    return rows


class Score(NamedTuple):
    rmse: float  # points of SoC, after the first 600 s
    worst: float
    within_3_sigma: float
    most_sigma: float


def score(profile, rows, start=1.1, guess_error=0.0, offset_c=0.0):
    rows = rows[next(k for k, row in enumerate(rows) if row.soc <= start) :]
    rig = Rig(profile).seed(rows[0].soc + guess_error)
    errors, sigmas = [], []
    for row in rows:
        rig.tick(row.current_a + offset_c * rig.profile.capacity_ah, *row[1:4])
        errors.append(abs(rig.soc_pct - 100 * row.soc))
        sigmas.append(rig.estimator.pack_sigma_ppm / 1e4)
    errors, sigmas = errors[600:], sigmas[600:]
    within = sum(error <= 3 * sigma for error, sigma in zip(errors, sigmas, strict=True)) / len(errors)
    return Score(math.hypot(*errors) / math.sqrt(len(errors)), max(errors), within, max(sigmas))


def with_resistance(profile, factor):
    """The same profile with every resistance multiplied."""
    isotherms = [
        at.model_copy(update={key: [mohm * factor for mohm in getattr(at, key)] for key in RESISTANCES})
        for at in profile.model.at
    ]
    return profile.model_copy(update={"model": profile.model.model_copy(update={"at": isotherms})})
