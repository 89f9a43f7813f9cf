import tomllib
from pathlib import Path

import pytest

from tests.frontend.rig import monitor, pack, profile
from ubms_host.config.frontend import Current, Monitor


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"masks": [0xFFF, 0x1FFF]}, r"channels\[2\] is 0x1fff"),
        ({"masks": [0xFFE]}, "with channel 1"),
        ({"masks": [-1]}, "with channel 1"),
        ({"masks": [0xFFF] * 17}, "at most 16"),
        ({"thermistors": [6]}, "has no GPIO6"),
        ({"thermistors": []}, "need a temperature"),
        ({"thermistors": [[1], [2]]}, "thermistors has 2 lists"),
        ({"fans": [2]}, "GPIO2 of device 1"),
        ({"thermistor": {"series_ohm": 100}}, "Bring series_ohm nearer"),
        ({"masks": [0x7FF]}, "hold 11 cells and the pack has 12"),
        ({"offsets_mv": [1]}, "each of the 12 cells"),
        ({"fans": [4, 5]}, "each of the 1 modules"),
        ({"thermistor_modules": [1, 2]}, "a module from 1 to 1"),
        ({"masks": [0x1FF, 0x7]}, "needs 11 V. Put at least 4 cells"),
    ],
)
def test_a_monitor_table_that_cannot_work_is_refused_with_the_mend(keys, words):
    with pytest.raises(ValueError, match=words):
        monitor(**keys).tables(pack(12), profile())


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"shunt_mohm": 8}, "under 7.45 milliohm"),
        ({"shunt_mohm": 1, "load_divider": 1}, "divider of 2 or more"),
    ],
)
def test_a_current_table_beyond_the_sensors_range_is_refused_with_the_mend(keys, words):
    with pytest.raises(ValueError, match=words):
        Current(i2c=0, sda="GP4", scl="GP5", **keys).tables(pack(24), profile())


@pytest.mark.parametrize(
    ("keys", "modules", "expected"),
    [
        ({"masks": [0xFFF]}, 2, [0, 1]),
        ({"masks": [0x3F, 0x3F]}, 2, [0, 0, 1, 1]),
        ({"masks": [0x3F, 0x3F], "thermistors": [[], [3]]}, 4, [3]),
        ({"masks": [0xFFF], "thermistor_modules": [3, 1]}, 3, [2, 0]),
    ],
)
def test_thermistors_belong_to_the_modules_of_their_devices_cells_unless_told(keys, modules, expected):
    assert monitor(**keys).sensor_modules(pack(12, modules)) == expected


def test_the_manual_names_every_key_and_its_example_is_accepted():
    page = (Path(__file__).parents[2] / "docs" / "front-end.md").read_text(encoding="utf-8")
    assert [key for key in (*Monitor.model_fields, *Current.model_fields) if f"`{key}`" not in page] == []
    example = tomllib.loads(page.split("```toml")[1].split("```")[0])
    assert len(Monitor(**example["monitor"]).cell_channels) == 20
