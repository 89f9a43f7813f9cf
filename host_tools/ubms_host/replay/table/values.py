"""The numbers of one line: quickly where they are plain, and with two counters joined into one."""

from math import isfinite
from operator import itemgetter, mul

from ubms_host.replay.table.body import Body, Column

Values = list[float | None]


class ValueReader:
    """Reads two or more columns of a line as numbers in their base units."""

    def __init__(self, body: Body, columns: list[Column]) -> None:
        self._body, self._columns = body, columns
        self._pick = itemgetter(*(column.index for column in columns))
        self._scales = [column.unit.scale if column.unit else 1.0 for column in columns]
        self._scaled = any(scale != 1 for scale in self._scales)
        self._plain = body.decimal == "." and not any(
            column.unit and column.unit.offset for column in columns
        )

    def __call__(self, number: int, fields: list[str]) -> Values:
        self._body.check_width(number, fields)
        if self._plain:
            try:
                values = list(map(float, self._pick(fields)))
                if isfinite(sum(values)):
                    return list(map(mul, values, self._scales) if self._scaled else values)
            except (ValueError, IndexError):
                pass
        return [self._one(column, number, fields) for column in self._columns]

    def _one(self, column: Column, number: int, fields: list[str]) -> float | None:
        try:
            return self._body.number(column, fields)
        except ValueError as error:
            raise self._body.bad_value(number, column, fields, f"{error}. Mend or empty it") from error


class CounterPair:
    """Joins a counter of charge and one of discharge, which may each restart, into one net counter."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._net = 0.0

    def net(self, charged: float | None, discharged: float | None) -> tuple[float | None, int]:
        """The net count, and which way it has just moved if only one counter has."""
        if charged is None or discharged is None:
            return None, 0
        now = (abs(charged), abs(discharged))
        gain, loss = (
            new if new < old / 2 else new - old for new, old in zip(now, self._last or now, strict=True)
        )
        self._last = now
        self._net += gain - loss
        return self._net, (gain > 0) - (loss > 0)
