"""One test, saved in many ways: ten seconds of rest, then a discharge at 1.5 A."""

import io
from datetime import datetime, timedelta

import openpyxl
import pytest

from ubms_host.errors import BadInput

TIMES = [0, 10, 20, 30, 40.5]
AMPS = [0, 0, -1.5, -1.5, -1.5]
VOLTS = [3.9, 3.9, 3.85, 3.84, 3.83]
DEGREES = [25, 25, 25.5, 26, 26.5]
ROWS = list(zip(TIMES, AMPS, VOLTS, DEGREES, strict=True))
HEADER = "Time (s),Current (A),Voltage (V),Temperature (°C)"


def written(header, line, rows=ROWS):
    return "\n".join([header, *(line(*row) for row in rows), ""])


CLEAN = written(HEADER, lambda *row: ",".join(map(str, row)))


def assert_is_the_test(table):
    rows = [(row.time_s, row.current_a, *row.cell_v, *row.temp_c) for row in table.rows()]
    assert rows == [pytest.approx(row, abs=1e-3) for row in ROWS]


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows code page": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r").encode("mac-roman"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": written(HEADER, lambda *row: ",".join(f'"{x}"'.replace(".", ",") for x in row)),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces alone": CLEAN.replace(" (", "(").replace(",", "   "),
    "whole lines quoted": "".join(f'"{line}"\n' for line in CLEAN.splitlines()),
    "capitals": CLEAN.upper(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n"),
    "title": 'Cell 7, "after" 100 cycles\nNominal voltage,3.7,Rated current,3\n\n' + CLEAN,
    "totals": CLEAN + "Total,-4.5,19.3,128\n",
    "repeated header": CLEAN.replace("\n20,", f"\n{HEADER}\n20,"),
    "units below": CLEAN.replace(HEADER, "Time,Current,Voltage,Temperature\n[s],[A],[V],[C]"),
    "broken headings": CLEAN.replace("Voltage (V)", '"Voltage\n(V)"'),
    "cut off": CLEAN + "50,-1.5,3",
    "units behind values": written(
        "time,current,voltage,temp", lambda t, i, v, c: f"{t},{i * 1000} mA,{v}V,{c} °C"
    ),
    "grouped digits": written(
        "t/s;I/mA;U/mV;T/°C", lambda t, i, v, c: f"{t};{i * 1000:,.1f};{v * 1000:,.1f};{c}"
    ),
    "records among summaries": "Step,Kind,Start (V),End (V)\n,"
    + CLEAN.replace("\n", "\n,").replace("\n,20,", "\n2,discharge,3.85,3.83\n,20,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_the_way_a_file_is_saved_does_not_change_it(table, form):
    assert_is_the_test(table(SAVED[form]))


@pytest.mark.parametrize(
    ("header", "time_unit", "amp_unit", "volt_unit"),
    [
        ("Run Time (h),Current (A),Potential (V),Temperature (°C)", 3600, 1, 1),
        ("time/min,<I>/mA,Ewe/V,Temperature/\ufffdC", 60, 1e-3, 1),
        ("Test (Sec),Amps,Volts,Temp 1", 1, 1, 1),
        ("millis,batteryCurrent_mA,cellVoltage_mV,NTC", 1e-3, 1e-3, 1e-3),
        ("Zeit [s],Strom [µA],Spannung [V],Temperatur [°C]", 1, 1e-6, 1),
        ("测试时间(s),电流(mA),电压(V),温度(℃)", 1, 1e-3, 1),
        ("test_time_second,current_ampere,voltage_volt,surface_temperature_celsius", 1, 1, 1),
        ("Aika (s),Virta (A),Jännite (mV),Lämpötila (°C)", 1, 1, 1e-3),
        ("t,I,U,T", 1, 1, 1),
    ],
)
def test_columns_are_known_by_their_names_and_units(table, header, time_unit, amp_unit, volt_unit):
    text = written(header, lambda t, i, v, c: f"{t / time_unit},{i / amp_unit},{v / volt_unit},{c}")
    assert_is_the_test(table(text))


def test_columns_that_only_resemble_the_measurements_are_passed_over(table):
    decoys = (
        "Step Time (s),Set Current (A),Max Voltage (V),dV/dt (V/s),Chamber Temp (C),MOSFET Temp (C),Cycle C"
    )
    assert_is_the_test(
        table(written(f"{decoys},{HEADER}", lambda *row: "1,2,3,4,5,6,7," + ",".join(map(str, row))))
    )


@pytest.mark.parametrize(("unit", "convert"), [("K", lambda c: c + 273.15), ("°F", lambda c: c * 1.8 + 32)])
def test_temperatures_become_celsius(table, unit, convert):
    assert_is_the_test(
        table(written(HEADER.replace("°C", unit), lambda t, i, v, c: f"{t},{i},{v},{convert(c)}"))
    )


@pytest.mark.parametrize(
    ("heading", "layout"),
    [
        ("Timestamp", "%Y-%m-%dT%H:%M:%S.%f+01:00"),
        ("Date Time", "%m/%d/%Y %I:%M:%S.%f %p"),
        ("Date Time", "%d/%m/%Y %H:%M:%S.%f"),
        ("Datum", "%d.%m.%Y %H:%M:%S.%f"),
        ("DPT Time", "%d-%b-%y %H:%M:%S.%f"),
        ("Date,Time", "%Y/%m/%d,%H:%M:%S.%f"),
    ],
)
def test_dates_count_from_the_first_row_and_cross_midnight(table, heading, layout):
    start = datetime(2024, 3, 4, 23, 59, 45)
    header = HEADER.replace("Time (s)", heading)
    assert_is_the_test(
        table(written(header, lambda t, i, v, c: f"{start + timedelta(seconds=t):{layout}},{i},{v},{c}"))
    )


@pytest.mark.parametrize(
    ("first", "second", "apart_s"),
    [
        ("69:38:56.678", "70:00:00.000", 1263.322),
        ("0d 23:59:50.00", "1d 00:00:5", 15),
        ("23:59:50", "00:00:05", 15),
        ("59:58.5", "61:00.0", 61.5),
        ("1:00:00:500", "1:00:01:000", 0.5),
        ("1700000000000", "1700000002500", 2.5),
        ("2024-10-27T02:59:59+02:00", "2024-10-27T02:00:01+01:00", 2),
    ],
)
def test_clock_times_give_the_time_between_rows(table, first, second, apart_s):
    opened = table(f"Time,Current,Voltage\n{first},0,3.7\n{second},0,3.7\n")
    assert opened.end_s - opened.start_s == pytest.approx(apart_s)


def test_a_time_that_restarts_at_each_step_is_joined_up(table):
    text = written(f"Step,{HEADER}", lambda t, i, v, c: f"{1 + (t > 10)},{t - 10 * (t > 10)},{i},{v},{c}")
    assert_is_the_test(table(text.replace("Time (s)", "Step Time (s)")))


def test_a_date_column_shows_the_unit_of_a_bare_time(table):
    opened = table("TestTime,Date,Amps,Volts\n0,2024-01-20 10:00:00,0,3.7\n2,2024-01-20 10:02:00,0,3.7\n")
    assert opened.end_s == 120
    assert "'TestTime' taken as min" in opened.assumed


@pytest.mark.parametrize("name", ["v{}", "Cell {} (V)", "cell_{:02}_v", "CellVoltage[{}]", "U{} [V]", "mv{}"])
def test_cells_come_in_the_order_of_their_numbers(table, name):
    scale = 1000 if name.startswith("mv") else 1
    cells = [10, 2, 1]
    header = "time_s,current_a,pack_v,min_cell_v," + ",".join(map(name.format, cells))
    opened = table(f"{header}\n0,0,9.13,3.01," + ",".join(str((3 + cell / 100) * scale) for cell in cells))
    assert next(opened.rows()).cell_v == pytest.approx([3.01, 3.02, 3.10])
    assert opened.cell_names == [name.format(cell) for cell in (1, 2, 10)]


def test_missing_values_are_none_and_columns_never_filled_are_dropped(table):
    opened = table("time_s,current_a,v1,v2,v3,t1,t2\n0,,3.7,NaN,,,20\n1,1,n/a,3.6,,,\n")
    assert [row[1:4] for row in opened.rows()] == [(None, [3.7, None], [20]), (1, [None, 3.6], [None])]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "none"])
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in [HEADER.split(","), *rows]:
            sheet.append([timedelta(seconds=row[0]), *row[1:]] if row[0] != "Time (s)" else row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


def test_a_workbook_is_read_from_the_sheet_that_holds_the_data(table):
    assert_is_the_test(table(workbook(Statistics=ROWS[:2], Channel=ROWS)))


def test_two_sheets_of_data_must_be_chosen_between_or_joined(table):
    book = workbook(A=ROWS[:2], B=ROWS[2:])
    with pytest.raises(BadInput, match="'A' and 'B' both hold data"):
        table(book)
    assert_is_the_test(table(book, "sheet=A+B"))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", "time=1,current=2:mA,voltage=3:0.1mV,temp=4"),
        ("", "time_s=1, current_ma=2, cells=3..3:100uV, temp_c=4"),
        ("when,flow,level,heat", "time=when,current=Flow:mA,voltage=level:0.0001V,temp=heat"),
        (HEADER, "current=:mA,voltage=:100uV"),
    ],
)
def test_columns_named_by_the_user_outrank_the_header(table, header, columns):
    assert_is_the_test(table(written(header, lambda t, i, v, c: f"{t},{i * 1000},{v * 10_000},{c}"), columns))


def test_a_pack_voltage_can_be_read_as_its_mean_cell(table):
    assert_is_the_test(table(written(HEADER, lambda t, i, v, c: f"{t},{i},{v * 16},{c}"), "series=16"))
