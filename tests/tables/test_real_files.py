"""The expected figures were read from the first and last lines of each file."""

import pytest

from ubms_host.errors import BadInput
from ubms_host.replay.table import open_table

# file: rows, span in s, least and greatest current in A, first voltage, first temperature, cells
FILES = {
    "exports/arbin_A002_OCV_N25_S4.xlsx": (39, 66.563, 0, 0.2504, 3.3374, 18.77, 1),
    "exports/arbin_beep_FastCharge.csv": (248, 1790.008, 0, 0, 3.3011, 30.11, 1),
    "exports/arbin_pyprobe.csv": (13, 271.214, 0, 2.6501, 3.5346, 24.66, 1),
    "exports/basytec_pyprobe.txt": (74, 70.236, 0, 0.4535, 3.5258, 25.48, 1),
    "exports/bdf_sample.bdf.csv": (3, 2, 0.1, 0.1, 3.7, None, 1),
    "exports/biologic_pyprobe_CA1.txt": (1397, 139.524, -0.9001, 0, 3.5181, 22.19, 1),
    "exports/bitrode_leaf_1C.csv": (2287, 66040.4, -30.6, 15.3, 3.147, None, 1),
    "exports/digatron_549_C20DisCh.csv": (2423, 145116.99, -0.1533, 0.1507, 4.176, 23.98, 1),
    "exports/digatron_551_Cap_1C.csv": (397, 3921.469, -3.0011, 0, 4.1927, 23.87, 1),
    "exports/maccor_beep.052": (333, 3.33, -4.8409, -4.8393, 3.8682, None, 1),
    "exports/maccor_pyprobe.csv": (15, 13.06, 0, 28.844, 3.668, 22.26, 1),
    "exports/neware_cellpy_flat.csv": (1499, 78300, -0.00024875, 0, 2.917, None, 1),
    "packs/leaf_6s2p_discharge_1_0c.csv": (4144, 3082, -65, -0.02, 4.114, 22, 6),
    "packs/lfp_252s_rest_day.csv": (386, 86380, 0, 0, 3.237, 30.7, 252),
}


@pytest.mark.parametrize("name", FILES)
def test_a_real_export_is_read_with_its_span_sign_and_units(data, name):
    count, span_s, least_a, most_a, first_v, first_c, cells = FILES[name]
    table = open_table(data / name, "time=2,current=9,voltage=10" if "bitrode" in name else None)
    rows = list(table.rows())
    currents = [row.current_a for row in rows]

    assert (len(rows), table.row_count, table.cells) == (count, count, cells)
    assert rows[-1].time_s - rows[0].time_s == pytest.approx(span_s, abs=0.002)
    assert (min(currents), max(currents)) == pytest.approx((least_a, most_a), rel=1e-3)
    assert rows[0].cell_v[0] == pytest.approx(first_v, abs=1e-4)
    assert rows[0].temp_c[:1] == pytest.approx([first_c] if first_c else [], abs=0.01)
    assert "\n" not in table.assumed


def test_a_file_with_no_header_is_refused_until_its_columns_are_named(data):
    with pytest.raises(BadInput, match=r"no header names.*--columns time=N,current=N,voltage=N"):
        open_table(data / "exports/bitrode_leaf_1C.csv")


@pytest.mark.parametrize("name", ["lg-18650hg2/us06_25C", "a123-26650/charge_25C", "a123-26650/ocv_25C"])
@pytest.mark.parametrize("heading", ["I (A)", "current_a"])
def test_a_real_test_logged_with_the_other_sign_is_turned_round(data, table, name, heading):
    lines = [line.split(",") for line in (data / f"cells/{name}.csv").read_text().splitlines()[1:]]
    flipped = "".join(f"{time},{-float(amps)},{volts}\n" for time, amps, volts, *_ in lines)
    rows = table(f"time_s,{heading},voltage_v\n{flipped}").rows()
    assert [row.current_a for row in rows] == [float(line[1]) for line in lines]
