"""Pulse tests from files: tables of edges, time series, recordings, and tables of capacities."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from ubms.sample import CURRENT_FAILED, FAILED
from ubms_host.errors import BadInput
from ubms_host.lab.screen.edges import Edge, Reading, Test, find_edges
from ubms_host.replay.recording import Gap, Recorded, Recording, Session, is_recording
from ubms_host.replay.table import open_table
from ubms_host.replay.table.body import WHOLE_HEADER, Body, Column, choose_sheet
from ubms_host.replay.table.choices import Choices, parse_choices
from ubms_host.replay.table.layout import header_score
from ubms_host.replay.table.names import split_heading
from ubms_host.replay.table.sheets import LAST_RESORT, open_sheets

EDGE_COLUMNS = ("current_before_a", "current_after_a", "voltage_before_v", "voltage_after_v")

_BEFORE, _AFTER = "(before|pre|start|from|initial)", "(after|post|end|to|final)"
_HEADINGS = {
    key: (re.compile(f"{what}{when}|{when}{what}"), base)
    for key, what, when, base in (
        ("current_before_a", "(current|i)", _BEFORE, "A"),
        ("current_after_a", "(current|i)", _AFTER, "A"),
        ("voltage_before_v", "(voltage|v|u)", _BEFORE, "V"),
        ("voltage_after_v", "(voltage|v|u)", _AFTER, "V"),
        ("capacity_ah", "(capacity|cap)", "(measured|discharge|cell)?", "Ah"),
        ("cell", "(cell|battery|serial|barcode|id|name)", "(id|name|no|number)?", None),
    )
}
_SUMMARY = re.compile("(grand )?totals?|sum|mean|average", re.I)
_NEVER_S = 1e9


def read_tests(paths: list[Path], columns: str | None = None) -> tuple[list[Test], list[str]]:
    """Every cell's test, and a line for each thing that was assumed."""
    for path, count in Counter(path.resolve() for path in paths).items():
        if count > 1:
            raise BadInput(f"{path}: given {count} times, so its cells would count twice. Give it once.")
    choices = parse_choices(columns)
    by_file: dict[Path, list[Test]] = {}
    capacities: dict[str, Test] = {}
    assumed: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        if path.is_file() and is_recording(path):
            by_file[path] = _of_recording(path)
        elif (cell_table := _CellTable.open(path, choices)) is None:
            by_file[path], line = _of_series(path, columns)
            assumed[line].append(path)
        elif cell_table.has_edges:
            by_file[path] = cell_table.read()
            if cell_table.encoding == LAST_RESORT and not all(test.name.isascii() for test in by_file[path]):
                assumed["names taken as Windows-1252; if they look wrong, save it as UTF-8"].append(path)
        else:
            capacities |= {test.name: test for test in cell_table.read()}
    tests = _named_apart(by_file)
    notes = [
        f"{files[0]}{f' and {len(files) - 1} more' * (len(files) > 1)}: {line}"
        for line, files in assumed.items()
    ]
    if tests and capacities and not any(test.name in capacities for test in tests):
        raise BadInput(
            f"the capacities are for cells such as {next(iter(capacities))!r}, but the pulse tests are of "
            f"cells such as {tests[0].name!r}. Use the same names in both."
        )
    for test in tests:
        if given := capacities.get(test.name):
            test.capacity_ah, test.flaw = given.capacity_ah, test.flaw or given.flaw
    return tests, notes


def _named_apart(by_file: dict[Path, list[Test]]) -> list[Test]:
    """Where two files use one name for their cells, every name gains its file's."""
    tests = [test for found in by_file.values() for test in found]
    if len({test.name for test in tests}) < len(tests):
        stems_differ = len({path.stem for path in by_file}) == len(by_file)
        for path, found in by_file.items():
            for test in found:
                prefix = path.stem if stems_differ else str(path)
                test.name = prefix if test.name == path.stem else f"{prefix}:{test.name}"
    return tests


def _of_series(path: Path, columns: str | None) -> tuple[list[Test], str]:
    table = open_table(path, columns)
    if not table.labels:
        readings = (
            Reading(time_s, amps, volts) for time_s, amps, volts, *_ in table.rows() if amps is not None
        )
        return find_edges(
            readings, table.cell_names if table.cells > 1 else [path.stem], str(path)
        ), table.assumed
    series = defaultdict(list)
    for label, row in table.labelled_rows():
        if row.current_a is not None:
            series[label or path.stem].append(Reading(row.time_s, row.current_a, row.cell_v))
    tests = []
    for label, rows in series.items():
        names = [f"{label}:{name}" for name in table.cell_names] if table.cells > 1 else [label]
        tests += find_edges(rows, names, str(path))
    return tests, table.assumed


def _of_recording(path: Path) -> list[Test]:
    records = iter(Recording(path))
    session = next((record for record in records if isinstance(record, Session)), None)
    if session is None:
        raise BadInput(f"{path}: no recording can be read from it. Record the test again with `ubms log`.")
    cells = session.config["cells"]

    def readings() -> Iterator[Reading]:
        time_s = 0.0
        for record in records:
            if isinstance(record, Session) and record.config["cells"] != cells:
                raise BadInput(f"{path}: it holds packs of different sizes. Record each in its own file.")
            if isinstance(record, Gap | Session):
                time_s += _NEVER_S  # no edge spans a gap
            elif isinstance(record, Recorded):
                values = record.values
                time_s += values["in.elapsed_ms"] / 1000 + values["in.gap_s"]
                if not values["in.flags"] & CURRENT_FAILED:
                    volts = [None if value == FAILED else value / 10_000 for value in values["in.cell_100uv"]]
                    yield Reading(time_s, values["in.current_ma"] / 1000, volts)

    names = session.config.text("cell_names").splitlines()
    if len(set(names)) != cells:
        names = [str(cell + 1) for cell in range(cells)]
    return find_edges(readings(), names, str(path))


class _CellTable:
    """A table with a row for each edge, or with a row for each cell's capacity."""

    def __init__(self, body: Body) -> None:
        self._body = body
        self.encoding = body.sheet.encoding
        self._columns = _columns(body.headings)
        missing = [key for key in EDGE_COLUMNS if key not in self._columns]
        self.has_edges = not missing
        if 0 < len(missing) < len(EDGE_COLUMNS):
            raise BadInput(f"{body.sheet}: a table of edges needs a {missing[0]} column. Add it.")

    @classmethod
    def open(cls, path: Path, choices: Choices) -> "_CellTable | None":
        def score(headings: list[str]) -> int:
            found = _columns(headings)
            if sum(key in found for key in EDGE_COLUMNS) >= 2:
                return WHOLE_HEADER
            return WHOLE_HEADER * (
                "cell" in found and "capacity_ah" in found and header_score(headings, choices) < 2
            )

        sheet, header_at = choose_sheet(open_sheets(path), choices, score)
        return None if header_at is None else cls(Body(sheet, header_at, choices))

    def read(self) -> list[Test]:
        tests: dict[str, Test] = {}
        name_column, name = self._columns.get("cell"), self._body.sheet.path.stem
        numeric = [(key, column) for key, column in self._columns.items() if key != "cell"]
        for number, fields in self._body.lines():
            values, flaw = {}, ""
            for key, column in numeric:
                try:
                    values[key] = self._body.number(column, fields)
                except ValueError as error:
                    flaw = f"line {number}: {column.text(fields)[:20]!r} under {column.name!r} {error}"
            if not any(value is not None for value in values.values()) and self._is_note(fields):
                continue
            self._body.check_width(number, fields)
            # A spreadsheet's merged cells name only the first row of each cell.
            name = (name_column.text(fields).strip() if name_column else "") or name
            test = tests.get(name) or tests.setdefault(name, Test(name))
            test.flaw = test.flaw or flaw
            if test.capacity_ah is None:
                test.capacity_ah = values.get("capacity_ah")
            before_a, after_a, before_v, after_v = map(values.get, EDGE_COLUMNS)
            if before_a is not None and after_a is not None and before_a != after_a:
                step_v = None if before_v is None or after_v is None else after_v - before_v
                test.edges.append(Edge(before_a, after_a, step_v))
        return [test for test in tests.values() if len(test.edges) > 1 or not _SUMMARY.fullmatch(test.name)]

    def _is_note(self, fields: list[str]) -> bool:
        """Of a line with no numbers: whether it is a remark or a repeated header, and no cell's row."""
        return len(fields) < len(self._columns) or _columns(fields).keys() == self._columns.keys()


def _columns(headings: list[str]) -> dict[str, Column]:
    columns: dict[str, Column] = {}
    for index, heading in enumerate(headings):
        name, unit, number = split_heading(heading[:100])
        for key, (pattern, base) in _HEADINGS.items():
            if pattern.fullmatch(name) and not number and (unit is None or unit.base == base):
                columns.setdefault(key, Column(index, heading, unit))
    return columns
