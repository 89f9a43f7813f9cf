"""The settings that may change while the board runs, and the rules that hold between them.

The same rules judge a board file on the host, a `set` on the console and a saved state at boot.
"""

from array import array

from ubms.config import Config
from ubms.core.modes import LAWS, MODES
from ubms.units import parse, quantity


class Setting:
    def __init__(self, name: str, key: str, unit: str, words: str, choices: "tuple[str, ...]" = ()) -> None:
        self.name = name
        self.key = key
        self.unit = unit
        self.words = words
        self.choices = choices

    def show(self, value: int) -> str:
        return self.choices[value] if self.choices else quantity(value, self.unit)

    def parse(self, text: str) -> int:
        if not self.choices:
            return parse(text, self.unit)
        if text not in self.choices:
            raise ValueError(self.name + " must be one of: " + ", ".join(self.choices))
        return self.choices.index(text)


# A row's number is stored with its value, so rows are only ever added at the end.
SETTINGS = (
    Setting("over_v", "limit.over_100uv", "100uv", "a cell above this trips"),
    Setting("full_v", "limit.full_100uv", "100uv", "where charging should end"),
    Setting("floor_v", "limit.floor_100uv", "100uv", "balancing takes no cell below this"),
    Setting("empty_v", "limit.empty_100uv", "100uv", "where discharging should end"),
    Setting("under_v", "limit.under_100uv", "100uv", "a cell below this trips"),
    Setting("spread_v", "limit.spread_100uv", "100uv", "cells further apart than this trip"),
    Setting("charge_a", "limit.charge_ma", "ma", "the most that a charger is asked for"),
    Setting("charge_trip_a", "limit.charge_trip_ma", "ma", "a charging current above this trips"),
    Setting("discharge_a", "limit.discharge_ma", "ma", "the most that a load is offered"),
    Setting("discharge_trip_a", "limit.discharge_trip_ma", "ma", "a discharging current above this trips"),
    Setting("charge_min_c", "limit.charge_min_dk", "dk", "no charging below this"),
    Setting("charge_max_c", "limit.charge_max_dk", "dk", "no charging above this"),
    Setting("discharge_min_c", "limit.discharge_min_dk", "dk", "no discharging below this"),
    Setting("discharge_max_c", "limit.discharge_max_dk", "dk", "no discharging above this"),
    Setting("passive_mode", "passive.mode", "", "what the bleeders compare", MODES),
    Setting("flyback_law", "flyback.law", "", "how the equalizers' duties are chosen", LAWS),
)
NUMBERS = {setting.name: number for number, setting in enumerate(SETTINGS)}

# Each row rises from its least value, through settings that must differ, to its greatest.
_LADDERS = (
    ("rating.min_100uv", "under_v empty_v floor_v full_v over_v", "rating.max_100uv"),
    ("rating.least_spread_100uv", "spread_v", "rating.most_spread_100uv"),
    ("rating.least_ma", "charge_a charge_trip_a", "rating.charge_ma"),
    ("rating.least_ma", "discharge_a discharge_trip_a", "rating.discharge_ma"),
    ("rating.charge_min_dk", "charge_min_c charge_max_c", "rating.charge_max_dk"),
    ("rating.discharge_min_dk", "discharge_min_c discharge_max_c", "rating.discharge_max_dk"),
)


def refusal(config: Config, values: "array[int]") -> str:
    """Why these values, one for each setting, cannot be used together; or "" if they can."""
    for least_key, names, most_key in _LADDERS:
        below = None
        for name in names.split():
            setting = SETTINGS[NUMBERS[name]]
            value = values[NUMBERS[name]]
            if not config[least_key] <= value <= config[most_key]:
                span = f"{setting.show(config[least_key])} to {setting.show(config[most_key])}"
                return f"{name} ({setting.show(value)}) must be within the ratings, {span}"
            if below and values[NUMBERS[below]] >= value:
                lower = setting.show(values[NUMBERS[below]])
                return f"{below} ({lower}) must be below {name} ({setting.show(value)})"
            below = name

    for number, setting in enumerate(SETTINGS):
        if setting.choices:
            if not 0 <= values[number] < len(setting.choices):
                return f"{setting.name} has no such choice"
            choice = setting.choices[values[number]]
            table = "consensus" if choice == "consensus" else setting.key.split(".")[0]
            if choice != "off" and not config[table + ".enabled"]:
                return f"{setting.name} cannot be {choice}: the board file has no [{table}] table"
    return ""


def values_in(config: Config) -> "array[int]":
    return array("i", [config[setting.key] for setting in SETTINGS])


class Settings:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._defaults = values_in(config)
        self.values = values_in(config)

    def default(self, number: int) -> int:
        return self._defaults[number]

    def refusal(self, changes: "dict[int, int]") -> str:
        proposed = array("i", self.values)
        for number, value in changes.items():
            if not 0 <= number < len(SETTINGS):
                return "there is no such setting"
            proposed[number] = value
        return refusal(self._config, proposed)

    def change(self, changes: "dict[int, int]") -> bool:
        """Make all of the changes, or none of them."""
        if self.refusal(changes):
            return False
        for number, value in changes.items():
            self.values[number] = value
        return True

    def changed(self) -> "dict[int, int]":
        return {number: value for number, value in enumerate(self.values) if value != self._defaults[number]}

    def revert(self) -> None:
        self.change(dict(enumerate(self._defaults)))

    def configure(self, config: Config) -> None:
        """Write the settings into the configuration that the other parts read."""
        for number, setting in enumerate(SETTINGS):
            config[setting.key] = self.values[number]
        highest_ma = max(config["limit.charge_trip_ma"], config["limit.discharge_trip_ma"])
        config["limit.extreme_ma"] = min(2 * highest_ma, config["rating.measurable_ma"])
