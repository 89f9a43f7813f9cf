"""From the units that people write to the integers that the firmware takes."""

from ubms.sample import ZERO_C_DK


def to_100uv(volts: float) -> int:
    return round(volts * 10_000)


def to_milli(value: float) -> int:
    return round(value * 1000)


def to_dk(celsius: float) -> int:
    return round(celsius * 10) + ZERO_C_DK


def from_dk(temp_dk: int) -> float:
    return (temp_dk - ZERO_C_DK) / 10
