"""The state of every cell in a string, and how it moves in time. One list a quantity keeps 168 cells fast."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp

from ubms_host.sim.chemistry import TABLE_END, TABLE_START, TABLE_STEPS, Chemistry

_REFERENCE_C = 25.0
_HOTTEST_C = 60.0  # the fitted temperature laws are not followed beyond this
_LAST_PLACE = (TABLE_END - TABLE_START) * TABLE_STEPS


@dataclass(frozen=True)
class Cell:
    """One series cell as it was built and first charged."""

    capacity_ah: float
    soc: float = 0.5
    resistance: float = 1.0  # as a multiple of what is usual at this capacity
    leak_a: float = 0.0
    dead_v: float | None = None  # a dead cell stores nothing, and stays at this voltage


class Cells:
    def __init__(self, chemistry: Chemistry, cells: Sequence[Cell], temp_c: float) -> None:
        count = len(cells)
        self.chemistry = chemistry
        self.capacity_ah = [cell.capacity_ah for cell in cells]
        self.resistance = [cell.resistance for cell in cells]
        self.leak_a = [cell.leak_a for cell in cells]
        self.dead_v = {k: cell.dead_v for k, cell in enumerate(cells) if cell.dead_v is not None}
        self.soc = [cell.soc for cell in cells]
        self.temp_c = [temp_c] * count
        self.hysteresis = [0.0] * count
        self.lag = [0.0] * count
        self.transfer_v = [0.0] * count
        # What follows from the state above
        self.emf_v = [0.0] * count  # the voltage behind the ohmic resistance
        self.ohmic_ohm = [0.0] * count
        self._slope_v = [0.0] * count
        self.refresh()

    def refresh(self) -> None:
        """Bring the voltages up to date after the state was changed from outside."""
        nothing = [0.0] * len(self.soc)
        self.advance(0.0, nothing, nothing, nothing, 0.0)

    def advance(
        self,
        seconds: float,
        current_a: Sequence[float],
        heat_w: Sequence[float],
        airflow: Sequence[float],
        ambient_c: float,
    ) -> None:
        """Hold each cell's current, outside heat and cooling (1 is still air) for a time.

        Each lag is solved exactly or implicitly, so no step is too long to be stable.
        """
        kind = self.chemistry
        table = kind.table
        hours = seconds / 3600
        transfer_gain = 1 - exp(-seconds / kind.transfer_s)
        lag_gain = 1 - exp(-seconds / kind.lag_s)
        transfer_ratio = kind.transfer_ohm / kind.ohmic_ohm
        warming = seconds / kind.heat_j_per_k
        cooling = warming * kind.cooling_w_per_k
        socs, temps, lags = self.soc, self.temp_c, self.lag
        transfers, hystereses, ohmics = self.transfer_v, self.hysteresis, self.ohmic_ohm

        for k, capacity_ah in enumerate(self.capacity_ah):
            amps = current_a[k]
            ohmic = ohmics[k]
            transfer = transfers[k]
            transfers[k] = transfer = transfer + (amps * ohmic * transfer_ratio - transfer) * transfer_gain

            own_w = amps * (amps * ohmic + transfer)
            loss = cooling * airflow[k]
            temp = (temps[k] + (own_w + heat_w[k]) * warming / capacity_ah + loss * ambient_c) / (1 + loss)
            temps[k] = temp
            colder = _REFERENCE_C - (temp if temp < _HOTTEST_C else _HOTTEST_C)

            rate = (amps - self.leak_a[k]) / capacity_ah
            socs[k] = soc = socs[k] + rate * hours
            lag = lags[k]
            lags[k] = lag = lag + (rate * kind.lag_per_c * exp(kind.lag_per_k * colder) - lag) * lag_gain
            turned = rate * hours * kind.hysteresis_rate
            hystereses[k] = hysteresis = (hystereses[k] + turned) / (1 + abs(turned))

            place = (soc + lag - TABLE_START) * TABLE_STEPS
            if not 0 < place < _LAST_PLACE:
                place = min(max(place, 0), _LAST_PLACE)
            step = int(place)
            below = table[step]
            self._slope_v[k] = rise = table[step + 1] - below
            self.emf_v[k] = below + rise * (place - step) + kind.hysteresis_v * hysteresis + transfer
            ohmics[k] = (
                kind.ohmic_ohm
                * self.resistance[k]
                / capacity_ah
                * exp(kind.resistance_per_k * colder)
                * (1 + kind.empty_rise * (exp(-10 * soc) if soc > 0 else 1))
            )

        for k, volts in self.dead_v.items():
            socs[k] = self._slope_v[k] = 0.0
            self.emf_v[k] = volts

    def outlook(self, seconds: float, current_a: Sequence[float]) -> tuple[list[float], list[float]]:
        """Each terminal voltage after a step at these currents, and the emf's rise for an ampere more."""
        kind = self.chemistry
        transfer_gain = 1 - exp(-seconds / kind.transfer_s)
        lag_gain = 1 - exp(-seconds / kind.lag_s)
        volts, give_ohm = [], []
        for k, amps in enumerate(current_a):
            slope = self._slope_v[k] * TABLE_STEPS
            lag_per_c = kind.lag_per_c * exp(kind.lag_per_k * (_REFERENCE_C - self.temp_c[k]))
            give = self.ohmic_ohm[k] * kind.transfer_ohm / kind.ohmic_ohm * transfer_gain
            give += slope * (seconds / 3600 + lag_per_c * lag_gain) / self.capacity_ah[k]
            relaxing_v = self.transfer_v[k] * transfer_gain + slope * self.lag[k] * lag_gain
            if k in self.dead_v:
                give = relaxing_v = 0.0
            volts.append(self.emf_v[k] - relaxing_v + (self.ohmic_ohm[k] + give) * amps)
            give_ohm.append(give)
        return volts, give_ohm
