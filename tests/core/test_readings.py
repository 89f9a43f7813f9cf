import pytest
from hypothesis import given
from hypothesis import strategies as st

from ubms.core.readings import Readings
from ubms.sample import FAILED, Sample


def read(cells_100uv):
    sample, readings = Sample(len(cells_100uv), 1), Readings()
    for cell, value in enumerate(cells_100uv):
        sample.cell_100uv[cell] = value
    sample.temp_dk[0] = 2982
    readings.step(sample)
    return readings


@given(st.lists(st.sampled_from((0, 37_000, FAILED)) | st.integers(0, FAILED), min_size=1, max_size=12))
def test_the_extremes_and_the_sum_are_of_the_cells_that_were_read_and_name_the_first_of_equals(cells):
    def place(value):
        return cells.index(value) + 1 if value in cells else 0

    good = [value for value in cells if value != FAILED]
    low, high = min(good, default=0), max(good, default=0)
    found = read(cells)
    assert (found.low_100uv, found.low_cell) == (low, place(low))
    assert (found.high_100uv, found.high_cell) == (high, place(high))
    assert found.pack_100uv == sum(good)
    assert (found.failed_cells, found.failed_cell) == (cells.count(FAILED), place(FAILED))


@pytest.mark.parametrize(
    ("cells_100uv", "tap"),
    [
        ([37_000, 43_000, 31_000, 37_000], 2),
        ([43_000, 37_000, 31_000, 37_000], 0),  # no tap lies between them
        ([37_000, 43_000, 25_000, 37_000], 0),  # their mean is not the others'
        ([43_000, 31_000], 0),  # there are no others to tell by
    ],
)
def test_a_tap_is_blamed_only_for_neighbours_whose_mean_is_right(cells_100uv, tap):
    found = read(cells_100uv)
    assert (found.bad_tap, found.cells_valid) == (tap, not tap)
