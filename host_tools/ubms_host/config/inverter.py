"""The `[inverter]` table of a board file: CAN to a home inverter."""

from typing import TYPE_CHECKING, Literal

from pydantic import Field, field_validator

from ubms.link.inverter import DIALECTS
from ubms_host.config.files import Section, Tables
from ubms_host.config.pack import Pack
from ubms_host.config.units import to_milli

if TYPE_CHECKING:
    from ubms_host.config.profile import Profile

MAX_PACK_V = 327.67  # the most that frame 0x356 can carry
_BUS_PINS = {1: ("Y3", "Y4"), 2: ("Y5", "Y6")}
_USUAL_NAMES = {"pylontech": "PYLON", "victron": "ubms"}


class Inverter(Section):
    dialect: Literal["pylontech", "victron"]  # SMA inverters speak the second
    bus: Literal[1, 2] = 1
    name: str | None = None  # the maker that the battery gives itself out as
    modules: int = Field(default=1, ge=1, le=255)  # the count in Pylontech's alarm frame
    least_limit_a: float = Field(default=0, ge=0, le=1)  # for an inverter that ignores a limit of 0

    @field_validator("name")
    @classmethod
    def _fits_a_frame(cls, name: str | None) -> str | None:
        if name is not None and not (0 < len(name) <= 8 and name.isascii() and name.isprintable()):
            raise ValueError(f"{name!r:.40} does not fit its frame. Give 1 to 8 ASCII characters")
        return name

    def pins(self) -> dict[str, str]:
        receive, transmit = _BUS_PINS[self.bus]
        return {"inverter.bus (RX)": receive, "inverter.bus (TX)": transmit}

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        highest_v = pack.cells * profile.ratings.max_v
        if highest_v > MAX_PACK_V:
            raise ValueError(
                f"inverter: this pack reaches {highest_v:.0f} V, and these dialects carry {MAX_PACK_V} V "
                "at most. Remove the [inverter] table"
            )
        return {
            "inverter.enabled": 1,
            "inverter.dialect": DIALECTS.index(self.dialect),
            "inverter.bus": self.bus,
            "inverter.name": self.name or _USUAL_NAMES[self.dialect],
            "inverter.modules": self.modules,
            "inverter.least_limit_ma": to_milli(self.least_limit_a),
        }
