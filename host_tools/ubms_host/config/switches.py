"""The `[switches]` table of a board file: what opens the pack."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ubms_host.config.files import Section, Tables
from ubms_host.config.units import to_milli

_PINS = ("charge", "discharge", "main", "precharge", "feedback")


class Switches(Section):
    kind: Literal["back-to-back", "contactors"] = "back-to-back"
    charge: str = ""  # that switch's gate; beside contactors, the signal to the charger
    discharge: str = ""  # and to the load
    main: str = ""
    precharge: str = ""
    feedback: str = ""  # the main contactor's auxiliary contact, to ground
    precharge_s: float = Field(default=3, ge=0.2, le=60)
    precharge_pct: int = Field(default=95, ge=80, le=99)  # of the pack's voltage
    precharge_tries: int = Field(default=3, ge=1, le=10)
    flowing_a: float | None = Field(default=None, ge=0.01, le=50)  # less than this is no current; C/50

    @model_validator(mode="after")
    def _pins_fit_the_kind(self) -> Self:
        for key in ("main", "precharge", "feedback"):
            if getattr(self, key) and self.kind != "contactors":
                raise ValueError(f'{key} is a contactor\'s pin. Remove it, or set kind = "contactors"')
        return self

    def check_wired(self) -> None:
        for key in _PINS[: 4 if self.kind == "contactors" else 2]:
            if not getattr(self, key):
                raise ValueError(f"switches.{key}: missing. Name its pin")

    def pins(self) -> dict[str, str]:
        return {f"switches.{key}": getattr(self, key) for key in _PINS if getattr(self, key)}

    def tables(self, capacity_ah: float) -> Tables:
        return {
            "switches.contactors": int(self.kind == "contactors"),
            "switches.obeyed": 1,
            "switches.flowing_ma": to_milli(self.flowing_a or max(capacity_ah / 50, 0.05)),
            "switches.has_feedback": int(bool(self.feedback)),
            "switches.precharge_ms": to_milli(self.precharge_s),
            "switches.precharge_pct": self.precharge_pct,
            "switches.precharge_tries": self.precharge_tries,
            **self.pins(),
        }
