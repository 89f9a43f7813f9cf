"""The `--columns` flag: what the user says about a table, which outranks what the reader works out."""

import re
from dataclasses import dataclass, field

from ubms_host.errors import BadInput
from ubms_host.replay.table.clock import DATE_ORDERS
from ubms_host.replay.table.names import Unit, base_unit, classify, parse_unit

COLUMNS_HELP = (
    "Say what a table holds, as in time=2,current=9:mA,voltage=10. The keys time, current, voltage, cells, "
    "temp, ah, state and cell take a column's heading or its number from 1, then a unit if needed. "
    "cells and temp also take v1..v6 or t1+t3, and none leaves a key out. "
    "Also positive=charge|discharge, decimal=point|comma, dates=dmy|mdy|ymd, series=N and sheet=NAME."
)

_ROLES = ("time", "current", "voltage", "temp", "ah", "state", "cell")
_WORDS = {"positive": ("charge", "discharge"), "decimal": ("point", "comma"), "dates": DATE_ORDERS}


@dataclass
class Choices:
    columns: dict[str, str] = field(default_factory=dict)  # role -> headings or numbers, as typed
    units: dict[str, Unit] = field(default_factory=dict)
    words: dict[str, str] = field(default_factory=dict)  # the keys of _WORDS
    sheet: str = ""
    series: int = 1  # cells in series behind each voltage column


def parse_choices(text: str | None) -> Choices:
    choices = Choices()
    # A comma that no `key=` follows belongs to a heading.
    for item in re.split(r",(?=\s*\w+\s*=)", text.strip(" ,")) if text and text.strip() else ():
        key, equals, value = (part.strip() for part in item.partition("="))
        try:
            if not equals or not value:
                raise ValueError("needs a key and a value, as in time=2,current=9:mA,voltage=10")
            _choose(choices, key.lower(), value)
        except ValueError as error:
            raise BadInput(f"--columns: {item.strip()!r} {error}.") from error
    return choices


def _choose(choices: Choices, key: str, value: str) -> None:
    if key in _WORDS:
        if value.lower() not in _WORDS[key]:
            raise ValueError(f"must be {' or '.join(_WORDS[key])}")
        choices.words[key] = value.lower()
    elif key == "sheet":
        choices.sheet = value
    elif key == "series":
        if not re.fullmatch(r"[1-9][0-9]{0,3}", value):
            raise ValueError("must be the number of cells in series")
        choices.series = int(value)
    else:
        _choose_column(choices, key, value)


def _choose_column(choices: Choices, key: str, value: str) -> None:
    heading = classify("voltage" if key == "cells" else key)  # so that time_s and current_ma serve as keys
    role, unit = heading.role, heading.unit
    if role not in _ROLES:
        keys = ", ".join((*_ROLES, "cells", *_WORDS, "series", "sheet"))
        raise ValueError(f"has an unknown key. The keys are {keys}")
    if role in choices.columns:
        raise ValueError(f"names the {role} a second time. Join several columns with + or ..")
    column, colon, suffix = value.rpartition(":")
    if colon and not suffix.endswith((")", "]")):
        value, unit = column.strip(), parse_unit(suffix)
        if unit is None or unit.base != base_unit(role):
            raise ValueError(f"ends in {suffix!r}, which is no unit of {role}")
    if value:
        choices.columns[role] = value
    if unit:
        choices.units[role] = unit
