"""Times as seconds: plain numbers, clock times such as 69:38:56.678, and dates."""

import re
from collections.abc import Iterable
from datetime import date
from functools import lru_cache
from itertools import pairwise

DAY_S = 86_400
DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:(?P<days>\d{1,5})(?: ?d(?:ays?)?,? *|[-. ](?=\d+:\d+:)))?"
    r"(?P<parts>\d{1,9}(?::\d{1,9}){1,3})(?P<fraction>[.,]\d+)? ?(?P<half>[ap])?(?(half)\.?m\.?)"
    r" ?(?:z|utc|gmt)?(?P<zone>[-+]\d\d:?\d\d)?"
)
_DATE = re.compile(
    r"(?:[a-z]{3,9},? (?=[a-z]|\d+[ -][a-z]))?"  # the day of the week
    r"(?P<date>(?:\d{1,4}|[a-z]{3,9})[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4})(?:[t_, ]+(?P<clock>.+))?"
)


def is_clock(text: str) -> bool:
    return bool(_CLOCK.fullmatch(_tidy(text)))


def is_date(text: str) -> bool:
    return bool(_DATE.fullmatch(_tidy(text)))


def clock_seconds(text: str, last_part_s: float | None = None) -> float:
    """`last_part_s` says whether 12:34 ends in seconds (1) or minutes (60). Raises ValueError."""
    match = _CLOCK.fullmatch(_tidy(text))
    if match is None:
        raise ValueError("is not a clock time")
    parts = [int(part) for part in match["parts"].split(":")]
    if len(parts) == 2:
        last_part_s = 1 if match["fraction"] else 60 if match["half"] else last_part_s
        if last_part_s not in (1, 60):
            raise ValueError("may be hours:minutes or minutes:seconds; give the unit of its last part")
        parts = [0, *parts] if last_part_s == 1 else [*parts, 0]
    if len(parts) == 4:
        # Three digits at the end are milliseconds; otherwise the first part is days.
        milliseconds = len(match["parts"].rpartition(":")[2]) == 3
        extra_s = parts.pop() / 1000 if milliseconds else parts.pop(0) * DAY_S
    else:
        extra_s = int(match["days"] or 0) * DAY_S
    hours, minutes, seconds = parts
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"] == "p")
    if zone := match["zone"]:
        extra_s -= int(zone[:3]) * 3600 + int(zone[0] + zone[-2:]) * 60
    return extra_s + hours * 3600 + minutes * 60 + seconds + float("0." + (match["fraction"] or ".")[1:])


def date_seconds(text: str, order: str) -> float:
    """Seconds since 1970. Raises ValueError."""
    match = _DATE.fullmatch(_tidy(text))
    if match is None:
        raise ValueError("is not a date")
    return _day(match["date"], order) * DAY_S + (clock_seconds(match["clock"], 60) if match["clock"] else 0)


def date_order(texts: Iterable[str]) -> str:
    """The order of day and month that a whole column allows. Raises ValueError if two remain."""
    days: dict[str, None] = {}
    for text in texts:
        if match := _DATE.fullmatch(_tidy(text)):
            if not re.fullmatch(r"\d\d?[-/ ]\d\d?[-/ ]\d+", match["date"]):
                return "ymd" if re.match(r"\d{4}", match["date"]) else "dmy"  # or dots, or a month's name
            days[match["date"]] = None
    if not days:
        return "dmy"
    steps = {}
    for order in ("dmy", "mdy"):
        try:
            steps[order] = [_day(later, order) - _day(day, order) for day, later in pairwise(days)]
            _day(next(iter(days)), order)
        except ValueError:
            steps.pop(order, None)
    # Read the wrong way round, the next day is a month away.
    likely = [order for order in steps if len(steps) == 1 or all(step == 1 for step in steps[order])]
    if likely or not steps or steps["dmy"] == steps["mdy"]:
        return likely[0] if likely else "dmy"
    raise ValueError(f"{next(iter(days))} may have its day or its month first")


@lru_cache(maxsize=64)
def _day(text: str, order: str) -> int:
    parts = re.findall(r"\w+", text)
    order = "ymd" if len(parts[0]) == 4 and parts[0].isdigit() else "mdy" if parts[0].isalpha() else order
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        found = date(
            int(year) + 2000 * (len(year) <= 2),
            _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month),
            int(day),
        )
    except ValueError:
        raise ValueError("is not a date") from None
    return (found - date(1970, 1, 1)).days


def _tidy(text: str) -> str:
    return " ".join(text[:60].lower().split()).lstrip("'")
