import math
import tracemalloc
from itertools import pairwise

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from ubms_host.errors import BadInput
from ubms_host.replay.table import open_table

PLAIN = "time_s,current_a,voltage_v\n"
WIDE = "time_s,current_a," + ",".join(f"v{n}" for n in range(1, 290)) + "\n0,0" + ",3.3" * 289

REFUSED = {
    "the file is empty": "\n\n",
    "no rows of numbers": PLAIN,
    "289 cells are more than the limit of 288": WIDE,
    "line 3.* gap of 31 days, and the limit is 30": f"{PLAIN}0,0,3.7\n{31 * 86_400},0,3.7\n",
    "line 2 is too long": PLAIN + "1" * 1_000_000,
    "line 3.* 5 s before the row above": f"{PLAIN}5,0,3.7\n0,0,3.7\n",
    "line 3: '3.7x' under 'voltage_v' is not a number": f"{PLAIN}0,0,3.7\n1,0,3.7x\n",
    "line 2: '1e999'": f"{PLAIN}0,1e999,3.7\n",
    "line 3: 'noon' under 'time_s'": f"{PLAIN}0,0,3.7\nnoon,0,3.7\n2,0,3.7\n",
    "line 2 has 4 fields under 3 headings": f"{PLAIN}0,0,3,7\n",
    "line 2 opens a quote": f'{PLAIN}0,0,"3.7\n1,0,3.7\n',
    "no current column among 'time_s', 'voltage_v'": "time_s,voltage_v\n0,3.7\n",
    "about 52 V, too high for one cell": f"{PLAIN}0,0,52\n",
    "both 'I1 .A.' and 'I2 .A.' could be the current": "time_s,I1 (A),I2 (A),voltage_v\n0,1,2,3.7\n",
    "'v1' and 'V1' are the same cell": "time_s,current_a,v1,V1\n0,0,3.7,3.6\n",
    "3,712 may mark decimals or thousands": "time\tcurrent\tvoltage\n0\t0\t3,712\n",
    "day or its month first": "Date,Amps,Volts\n01/02/2024 10:00,0,3.7\n01/05/2024 10:00,0,3.7\n",
    "hours:minutes or minutes:seconds": "Time,Amps,Volts\n10:00,0,3.7\n10:01,0,3.7\n",
    "'current' has no unit, and the voltages are in mV": "time,current,voltage\n0,500,3700\n",
    "2500 is too much for amperes": "time,current,voltage\n0,2500,3.7\n",
    "too high for °C": "time_s,current_a,voltage_v,temp\n0,0,3.7,298\n",
    "old or encrypted Excel": b"\xd0\xcf\x11\xe0" + bytes(100),
    "not a readable .xlsx": b"PK\x03\x04" + bytes(100),
    "not a text table": bytes(range(256)) * 4,
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_is_wrong_or_ambiguous_is_refused_with_its_cause(table, cause):
    with pytest.raises(BadInput, match=rf"log\.csv: .*{cause}"):
        table(REFUSED[cause])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ("time", "needs a key and a value"),
        ("speed=2", "unknown key"),
        ("current=2:V", "no unit of current"),
        ("current=9", "no column is called '9'"),
        ("current=1..2", "names 2 columns"),
        ("positive=up", "must be charge or discharge"),
        ("series=0", "number of cells"),
        ("time=1,time=2", "a second time"),
    ],
)
def test_a_wrong_columns_flag_is_explained(table, columns, cause):
    with pytest.raises(BadInput, match=cause):
        table(f"{PLAIN}0,0,3.7\n", columns)


def test_a_table_of_several_cells_tests_is_not_read_as_one(table):
    with pytest.raises(BadInput, match="belong to 2 cells"):
        table(f"cell,{PLAIN}a,0,0,3.7\nb,0,0,3.6\n").rows()


def test_a_gap_of_thirty_days_is_kept(table):
    assert table(f"{PLAIN}0,0,3.7\n{30 * 86_400},0,3.7\n").end_s == 30 * 86_400


def test_a_long_table_takes_no_more_memory_than_a_short_one(tmp_path):
    peaks = []
    for rows in (2000, 20_000):
        path = tmp_path / f"{rows}.csv"
        path.write_text(PLAIN + "".join(f"{row},-1,3.7\n" for row in range(rows)))
        opened = open_table(path)
        tracemalloc.start()
        assert sum(1 for _ in opened.rows()) == rows
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 10_000


SOUND = (
    "Cell 7\nDate;Test Time;Step;Status;Current;v1;v2;Temp;Capacity\n;;;;[A];[V];[V];[C];[Ah]\n"
    + "".join(
        f"03/14/2024 1:00:0{n} PM;0:00:0{n},5;1;DCH;-1,5;3,7{9 - n};3,6;25;-0,00{n}\n" for n in range(4)
    )
).encode()
SCRAPS = st.binary(max_size=3) | st.sampled_from([b"\n", b";", b'"', b",", b":", b"e99", b"nan", b"-", b"0"])


@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(0, len(SOUND)), st.integers(0, 12), SCRAPS), min_size=1, max_size=5))
def test_a_damaged_table_is_refused_or_gives_finite_values_in_order(table, splices):
    damaged = SOUND
    for at, cut, scrap in splices:
        damaged = damaged[:at] + scrap + damaged[at + cut :]
    try:
        opened = table(damaged)
    except BadInput as error:
        assert "log.csv" in str(error)
        assert "\n" not in str(error)
        return
    rows = [row for _, row in opened.labelled_rows()]
    assert all(row.time_s <= later.time_s for row, later in pairwise(rows))
    for row in rows:
        assert (len(row.cell_v), len(row.temp_c)) == (opened.cells, opened.sensors)
        assert all(math.isfinite(value or 0) for value in (*row[:2], *row.cell_v, *row.temp_c, row.ah))
