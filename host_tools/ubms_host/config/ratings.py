"""A cell's ratings from its data sheet: the `[ratings]` table of a profile."""

from itertools import pairwise
from typing import Annotated, Self

from pydantic import Field, model_validator

from ubms_host.config.files import Section

Volts = Annotated[float, Field(ge=0.5, le=5.0)]
Celsius = Annotated[float, Field(ge=-60, le=120)]


class Ratings(Section):
    """No board file and no console command can set a limit beyond these."""

    deep_discharge_v: Volts  # a cell that has been below this is not charged again
    min_v: Volts  # the lowest that the undervoltage trip may be
    empty_v: Volts  # where discharge ends
    floor_v: Volts  # balancing takes no cell below this
    full_v: Volts  # where charge ends
    max_v: Volts  # the highest that the overvoltage trip may be
    charge_min_c: Celsius
    charge_max_c: Celsius
    discharge_min_c: Celsius
    discharge_max_c: Celsius
    max_charge_a: float = Field(gt=0)
    max_discharge_a: float = Field(gt=0)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        volts = ("deep_discharge_v", "min_v", "empty_v", "floor_v", "full_v", "max_v")
        for low, high in (
            *pairwise(volts),
            ("charge_min_c", "charge_max_c"),
            ("discharge_min_c", "discharge_max_c"),
        ):
            if getattr(self, low) >= getattr(self, high):
                raise ValueError(f"{low} ({getattr(self, low)}) must be below {high} ({getattr(self, high)})")
        return self
