"""Numbers as people and spreadsheets write them: decimal commas, grouped digits, a unit behind."""

import math
import re
from collections import Counter
from collections.abc import Iterable

from ubms_host.replay.table.names import Unit, parse_unit

MISSING = frozenset(
    ("", "-", "--", "---", "?", "na", "n/a", "#n/a", "nan", "null", "none", "\u2013", "\u2014")
)

_NUMBER = re.compile(r"([-+]?[.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?) ?([^\d.,' ][^\d]*)?", re.I | re.A)
_TYPOGRAPHY = str.maketrans("\u2212\u2013\xa0\u202f\u2009\u2019", "--   '")
_ENOUGH_NUMBERS = 200
_PLAIN = {mark: re.compile(rf"[-+]?\d*\{mark}?\d*(e[-+]?\d+)?", re.I) for mark in ".,"}
_SHORT = {mark: re.compile(rf"-?\d{{1,20}}(\{mark}\d+)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{group}' ]\d{{3}})+(\{mark}\d*)?")
    for mark, group in (".,", ",.")
}


def is_missing(text: str) -> bool:
    return text.strip().lower() in MISSING


def split_number(text: str) -> tuple[str, Unit | None] | None:
    """The digits and any unit behind them, or None if this is no number."""
    match = _NUMBER.fullmatch(text.translate(_TYPOGRAPHY).strip().lstrip("'")) if len(text) < 60 else None
    if match is None:
        return None
    unit = parse_unit(match[2]) if match[2] else None
    return None if match[2] and unit is None else (match[1], unit)


def parse_number(text: str, decimal: str, unit: Unit | None = None) -> float | None:
    """None for a missing value. Raises ValueError for anything else that is not a finite number."""
    if _SHORT[decimal].fullmatch(text):
        return float(text.replace(",", "."))
    if is_missing(text):
        return None
    parts = split_number(text)
    if parts is None:
        raise ValueError("is not a number")
    digits, own_unit = parts
    if _GROUPED[decimal].fullmatch(digits):
        digits = re.sub(rf"[^-\d{decimal}]", "", digits)
    if not _PLAIN[decimal].fullmatch(digits):
        raise ValueError(f"is not a number with a decimal {'point' if decimal == '.' else 'comma'}")
    value = float(digits.replace(",", "."))
    if own_unit and own_unit != unit:
        if unit is None or own_unit.base != unit.base:
            raise ValueError("is in another unit than its column")
        value = (value * own_unit.scale + own_unit.offset - unit.offset) / unit.scale
    if not math.isfinite(value):
        raise ValueError("is too large")
    return value


def decimal_mark(fields: Iterable[str], separator: str) -> str:
    """The mark that these fields use. Raises ValueError where 3,712 could be read both ways."""
    clear, doubtful = Counter[str](), {}
    for field in fields:
        if ("," in field or "." in field) and (parts := split_number(field)):
            fitting = [
                mark
                for mark in ".,"
                if _GROUPED[mark].fullmatch(parts[0]) or _PLAIN[mark].fullmatch(parts[0])
            ]
            if len(fitting) == 1:
                clear.update(fitting)
            elif fitting:
                doubtful["," if "," in field else "."] = parts[0]
            if clear.total() == _ENOUGH_NUMBERS:
                break
    if clear:
        return max(".,", key=clear.__getitem__)
    if "," in doubtful and (separator != ";" or "." in doubtful):
        raise ValueError(f"the comma in {doubtful[',']} may mark decimals or thousands")
    return "," if "," in doubtful else "."
