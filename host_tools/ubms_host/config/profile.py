"""A cell profile: the model of one kind of cell, as `ubms fit` writes it and the estimator takes it.

    v = OCV(z) + shift + hysteresis h + R i + R_knee i / (1 + |i| / knee) + R1 f1 + R2 f2 + R3 f3

R is `r_chg` or `r_dis`, each f is the current through a low-pass filter, and h runs from -1 after a
discharge to 1 after a charge. All but the OCV are tables over SoC and temperature.
"""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise
from math import sqrt
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from ubms.core.cell_terms import MAX_TERM, NODE_ONE, SHIFT_BIAS
from ubms.core.period import ONE_C
from ubms.core.soc import OCV_SEGMENTS
from ubms_host import shipped
from ubms_host.config import files
from ubms_host.config.files import Section, Tables
from ubms_host.config.ratings import Celsius, Ratings, Volts
from ubms_host.config.units import to_100uv, to_dk, to_milli

VERSION = 1
MIN_CAPACITY_AH, MAX_CAPACITY_AH = 0.02, 2000.0
RESISTANCES = ("r_chg_mohm", "r_dis_mohm", "r_knee_mohm", "r1_mohm", "r2_mohm", "r3_mohm")
VOLTAGES = ("shift_mv", "hysteresis_mv", "error_mv")

Positives = tuple[Annotated[float, Field(gt=0)], ...]
Magnitudes = tuple[Annotated[float, Field(ge=0)], ...]
Seconds = Annotated[float, Field(ge=0.5, le=3000)]


class Isotherm(Section):
    """The tables at one temperature, with an entry for each of the model's `soc_pct`."""

    celsius: Celsius
    measured: bool = True  # false where no dynamic test was near, and the figures are extrapolated
    r_chg_mohm: Positives
    r_dis_mohm: Positives
    r_knee_mohm: Magnitudes
    r1_mohm: Magnitudes
    r2_mohm: Magnitudes
    r3_mohm: Magnitudes
    shift_mv: tuple[float, ...]
    hysteresis_mv: Magnitudes
    error_mv: Positives  # of the model at rest, one sigma


class Noise(Section):
    """How far the filter trusts the model and the current sensor."""

    load_error_pct: float = Field(ge=0, le=25)  # the model's error, as a share of the drop under load
    error_lasts_s: float = Field(ge=60, le=3600)  # readings closer than this share one error
    drift_pct_per_h: float = Field(ge=0.01, le=5)  # of the counted charge


class Model(Section):
    time_constants_s: tuple[Seconds, Seconds, Seconds]
    knee_c: float = Field(ge=0.05, le=8)  # as a C-rate
    hysteresis_width_pct: float = Field(ge=0.5, le=100)  # the SoC that takes h from -1 to 1
    ocv_v: tuple[Volts, ...] = Field(min_length=2)  # evenly spaced, from 0 to 100 %
    soc_pct: tuple[float, ...] = Field(min_length=2, max_length=33)
    at: tuple[Isotherm, ...] = Field(min_length=1, max_length=16)

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if any(low > high for low, high in pairwise(self.ocv_v)) or self.ocv_v[-1] - self.ocv_v[0] < 0.05:
            raise ValueError("ocv_v must rise from empty to full. Put its values in that order")
        if (self.soc_pct[0], self.soc_pct[-1]) != (0, 100) or not _rises(self.soc_pct, 1):
            raise ValueError("soc_pct must rise from 0 to 100, in steps of 1 or more")
        if not _rises([isotherm.celsius for isotherm in self.at], 1):
            raise ValueError("the [[model.at]] tables must rise in celsius, in steps of 1 or more")
        for isotherm in self.at:
            for key in RESISTANCES + VOLTAGES:
                if len(getattr(isotherm, key)) != len(self.soc_pct):
                    raise ValueError(
                        f"{key} at {isotherm.celsius:g} C has {len(getattr(isotherm, key))} values. "
                        f"Give one for each of the {len(self.soc_pct)} in soc_pct"
                    )
        return self


class Profile(Section):
    version: int = VERSION
    name: str
    credit: str = ""
    notes: tuple[str, ...] = ()  # what the fit could not identify
    capacity_ah: float = Field(ge=MIN_CAPACITY_AH, le=MAX_CAPACITY_AH)
    ratings: Ratings
    noise: Noise
    model: Model

    def scaled(self, capacity_ah: float | None = None, parallel: int = 1) -> "Profile":
        """The same chemistry in another size: currents go with the capacity, and resistances against it."""
        total_ah = (capacity_ah or self.capacity_ah) * parallel
        if not MIN_CAPACITY_AH <= total_ah <= MAX_CAPACITY_AH:
            raise ValueError(
                f"capacity_ah times parallel is {total_ah:g} Ah. "
                f"Keep it from {MIN_CAPACITY_AH:g} to {MAX_CAPACITY_AH:g} Ah"
            )
        size = total_ah / self.capacity_ah
        currents = {key: getattr(self.ratings, key) * size for key in ("max_charge_a", "max_discharge_a")}
        isotherms = tuple(
            isotherm.model_copy(
                update={key: tuple(mohm / size for mohm in getattr(isotherm, key)) for key in RESISTANCES}
            )
            for isotherm in self.model.at
        )
        return self.model_copy(
            update={
                "capacity_ah": total_ah,
                "ratings": self.ratings.model_copy(update=currents),
                "model": self.model.model_copy(update={"at": isotherms}),
            }
        )

    def ocv(self, soc: float) -> float:
        """Volts at a SoC from 0 to 1, midway between the charge and discharge branches."""
        volts = self.model.ocv_v
        return _interpolate(soc * (len(volts) - 1), range(len(volts)), volts)

    def tables(self, estimate_ms: int = 1000) -> Tables:
        """The estimator's integers. They serve any period, since it works from the time that passed."""
        model, noise = self.model, self.noise
        ocv_100uv = [to_100uv(self.ocv(k / OCV_SEGMENTS)) for k in range(OCV_SEGMENTS + 1)]
        for k in range(OCV_SEGMENTS):  # the filter divides by the slope
            ocv_100uv[k + 1] = max(ocv_100uv[k + 1], ocv_100uv[k] + 1)
        # The board interpolates between two temperatures, so a lone table is given twice.
        isotherms = model.at if len(model.at) > 1 else model.at * 2
        temps_dk = [to_dk(isotherm.celsius) for isotherm in isotherms]
        temps_dk[-1] = max(temps_dk[-1], temps_dk[-2] + 10)
        own_s = max(sqrt(model.time_constants_s[1] * model.time_constants_s[2]), 30)
        # A random walk that covers the drift within twice the time that an error lasts, in 2^-32 for 16 s
        walk = (noise.drift_pct_per_h / 100 / 3600 * 2**16) ** 2 * 2 * noise.error_lasts_s * 16
        return {
            "cell.capacity_mah": to_milli(self.capacity_ah),
            "cell.full_100uv": to_100uv(self.ratings.full_v),
            "cell.empty_100uv": to_100uv(self.ratings.empty_v),
            "cell.ocv_100uv": ocv_100uv,
            "cell.soc_nodes": [round(pct / 100 * NODE_ONE) for pct in model.soc_pct],
            "cell.temp_nodes_dk": temps_dk,
            "cell.grid": [word for isotherm in isotherms for word in self._grid_row(isotherm)],
            "cell.time_constants_ds": [round(seconds * 10) for seconds in (*model.time_constants_s, own_s)],
            "cell.knee_rate": round(model.knee_c * ONE_C),
            "cell.hysteresis_reach": round(model.hysteresis_width_pct / 200 * 2**28),
            "cell.load_error": round(noise.load_error_pct / 100 * 256),
            "cell.error_lasts_s": round(noise.error_lasts_s),
            "cell.noise": round(walk),
            # Sigma is one standard deviation, and the drift is near the most that is expected.
            "cell.drift_ppm_per_h": round(noise.drift_pct_per_h * 10_000 / 2),
        }

    def _grid_row(self, isotherm: Isotherm) -> list[int]:
        """For each SoC node its terms in 100 uV; a resistance is the drop at 1C."""
        columns = [[mohm * self.capacity_ah for mohm in getattr(isotherm, key)] for key in RESISTANCES]
        columns.append([min(mv, SHIFT_BIAS / 10) + SHIFT_BIAS / 10 for mv in isotherm.shift_mv])
        columns += [list(isotherm.hysteresis_mv), list(isotherm.error_mv)]
        return [max(1, min(round(mv * 10), MAX_TERM)) for node in zip(*columns, strict=True) for mv in node]


def load_profile(name_or_path: str | Path, beside: Path = Path()) -> Profile:
    known = {path.stem: path for path in shipped.CELLS.glob("*.toml")}
    return files.load(Profile, files.find(name_or_path, known, "cell profile", beside), VERSION)


def _rises(values: Sequence[float], least_step: float) -> bool:
    return all(high - low >= least_step for low, high in pairwise(values))


def _interpolate(x: float, xs: Sequence[float], ys: Sequence[float]) -> float:
    k = min(max(bisect_right(xs, x), 1), len(xs) - 1)
    share = min(max((x - xs[k - 1]) / (xs[k] - xs[k - 1]), 0), 1)
    return ys[k - 1] + share * (ys[k] - ys[k - 1])
