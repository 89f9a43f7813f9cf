"""Integers as people read and type them, with no float on the way."""

from ubms.sample import ZERO_C_DK

# unit -> (symbol, decimals that the integer holds, decimals shown, the integer at zero)
UNITS = {
    "100uv": ("V", 4, 3, 0),
    "ma": ("A", 3, 2, 0),
    "dk": ("C", 1, 1, ZERO_C_DK),
    "ppm": ("%", 4, 1, 0),
    "uohm": ("mOhm", 3, 2, 0),
    "mah": ("Ah", 3, 2, 0),
    "w": ("W", 0, 0, 0),
}


def number(value: int, unit: str) -> str:
    _, held, shown, zero = UNITS[unit]
    step = int(10 ** (held - shown))
    size = (abs(value - zero) + step // 2) // step
    digits = str(size)
    if shown:
        digits = "0" * (shown + 1 - len(digits)) + digits
        digits = digits[:-shown] + "." + digits[-shown:]
    return "-" + digits if value < zero and size else digits


def quantity(value: int, unit: str) -> str:
    return number(value, unit) + " " + UNITS[unit][0]


def parse(text: str, unit: str) -> int:
    """The integer for a decimal such as "-4.15". Raises ValueError with the reason."""
    symbol, held, _, zero = UNITS[unit]
    whole, _, fraction = (text[1:] if text[:1] in "+-" else text).partition(".")
    fraction = fraction.rstrip("0") if whole else fraction
    if not (whole + fraction).isdigit() or len(whole) + held > 8:
        raise ValueError(f"{text} is not a number of {symbol} that fits")
    if len(fraction) > held:
        raise ValueError(f"{text} has more than {held} decimals")
    size = int(whole + fraction + "0" * (held - len(fraction)))
    return zero - size if text[0] == "-" else zero + size


def duration(seconds: int) -> str:
    clock = f"{seconds // 3600 % 24:02d}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    return f"{seconds // 86_400}d {clock}" if seconds >= 86_400 else clock
