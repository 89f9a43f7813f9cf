import ast
import re
from pathlib import Path

import pytest

from ubms import config as compiled
from ubms_host.config.board import load_board, nearest_sensors, shipped_boards
from ubms_host.config.pins import PYBOARD_GATES
from ubms_host.errors import BadInput
from ubms_host.shipped import FIRMWARE_PACKAGE


def edited(tmp_path, name, old, new):
    text = shipped_boards()[name].read_text()
    assert old in text
    path = tmp_path / "mine.toml"
    path.write_text(text.replace(old, new, 1))
    return path


def test_the_shipped_boards_have_their_cells():
    cells = {name: load_board(name).config()["cells"] for name in shipped_boards()}
    assert cells == {"pico-6s": 6, "pico-168s": 168, "pyboard-6s": 6, "pyboard-16s": 16}


@pytest.mark.parametrize("name", shipped_boards())
def test_a_board_compiles_to_integers_that_the_mcu_holds_without_allocating(name):
    for key, value in load_board(name).tables().items():
        if isinstance(value, list):
            assert all(type(word) is int and -(2**31) <= word < 2**31 for word in value), key
        elif not isinstance(value, str):
            assert type(value) is int and abs(value) < 2**30, key


def test_boot_is_told_every_output_and_no_input():
    assert load_board("pico-6s").output_pins() == ["GP0", "GP2", "GP6", "GP10", "GP11"]
    assert load_board("pico-168s").output_pins() == ["GP10", "GP11", "GP12", "GP13"]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("pico-6s", "bleed_ohm", "bleed_ohms", "passive.bleed_ohms: unknown key. Did you mean bleed_ohm?"),
        ("pico-6s", "[passive]", "[pasive]", "pasive: unknown key. Did you mean passive?"),
        ("pico-6s", "shunt_mohm = 1.0", "shunt_mohm = true", "current: shunt_mohm is true. Give a number"),
        ("pico-6s", "shunt_mohm = 1.0", "", "current.shunt_mohm: missing"),
        ("pico-6s", 'charge = "GP10"', 'charge = "GP17"', "switches.charge: GP17 is also monitor.cs"),
        ("pico-6s", 'charge = "GP10"', 'charge = "GP25"', "has no pin 'GP25'. Use GP0 to GP22"),
        ("pico-168s", "fan_w = 2.4", "", "passive.fan_w: missing, so no fan would run"),
        ("pico-168s", "fans = [5]", "", "monitor.fans: missing"),
        ("pico-6s", 'charge = "GP10"', "", "switches.charge: missing"),
        (
            "pico-6s",
            'sck = "GP18"',
            'sck = "GP14"',
            "monitor.sck: GP14 cannot be that on bus 0. Use GP2 or GP6",
        ),
        ("pico-6s", 'sda = "GP4"', 'sda = "GP14"', "current.sda: GP14 cannot be that on bus 0"),
        ("pico-6s", '["GP0", "GP2"]', '["GP12", "GP28"]', "share a channel of PWM slice 6"),
        ("pico-6s", '["GP0", "GP2"]', '["GP0"]', "flyback.gates: 1 pins for 2 modules"),
        ("pico-6s", "max_duty = 0.7", "max_duty = 0.76", "flyback.max_duty: at 0.76"),
        ("pico-6s", "modules = 2", "modules = 100", "pack: 300 cells are too many"),
        ("pico-6s", "[passive]", "[limits]\nover_v = 4.0\n[passive]", "must be below over_v (4.000 V)"),
        (
            "pico-6s",
            "[passive]",
            "[limits]\nover_v = 4.9\n[passive]",
            "over_v (4.900 V) must be within the ratings",
        ),
        (
            "pico-6s",
            "[passive]",
            "[limits]\nover_v = nan\n[passive]",
            "limits.over_v: should be a finite number",
        ),
        ("pico-6s", "[passive]", "[limits]\ncharge_a = 50\n[passive]", "charge_a (50.00 A) must be within"),
        ("pico-6s", "[passive]", '[inverter]\ndialect = "victron"\n[passive]', "inverter"),
        ("pico-6s", "version = 1", "version = 2", "version 2 is newer"),
        ("pico-6s", "version = 1", "version = = 1", "not valid TOML: Invalid value (at line 2"),
        ("pico-6s", '"lg-18650hg2"', '"lg"', "lg: no such"),
        ("pico-168s", "version = 1", "version = 1\ntick_ms = 20", "tick_ms: must be from"),
        ("pico-168s", "load_divider = 10.0", "", "current.load_divider: missing"),
        ("pyboard-6s", '["X1", "X2"]', '["X1", "X21"]', "X21 has no free timer"),
    ],
)
def test_a_bad_board_file_is_refused_with_the_key_and_the_mend(tmp_path, name, old, new, message):
    with pytest.raises(BadInput, match=re.escape(message)):
        load_board(edited(tmp_path, name, old, new))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_board_file_saved_on_windows_compiles_to_the_same_bytes(tmp_path, encoding):
    path = tmp_path / "board.toml"
    path.write_text(shipped_boards()["pico-6s"].read_text(), encoding=encoding, newline="\r\n")
    assert load_board(path).compile() == load_board(tmp_path).compile() == load_board("pico-6s").compile()


def test_the_board_notices_any_changed_or_missing_byte_of_its_configuration():
    blob = load_board("pico-6s").compile()
    for at in [*range(30), *range(30, len(blob), 97)]:
        for damaged in (blob[:at], blob[:at] + bytes([blob[at] ^ 1]) + blob[at + 1 :]):
            with pytest.raises(compiled.ConfigError):
                compiled.decode(damaged)


def test_each_cell_takes_a_sensor_of_its_module_or_else_of_the_nearest():
    assert nearest_sensors(12, 4, [0, 0, 1]) == [0, 0, 1, 1, 2, 2, 2, 2, 2, 2, 2, 2]


def test_the_samples_of_version_1_still_open():
    samples = Path(__file__).parents[1] / "samples"
    home, ring = (load_board(samples / name).config() for name in ("board-1.toml", "board-1-flyback.toml"))
    assert (
        home["cells"],
        home["limit.charge_ma"],
        home["switches.contactors"],
        home["inverter.enabled"],
    ) == (16, 20_000, 1, 1)
    assert (ring["cells"], ring.text("flyback.gates"), ring["flyback.max_duty"]) == (6, "GP0,GP2", 7000)


def test_the_host_offers_just_the_gate_pins_that_the_stm32_driver_has_timers_for():
    """The driver imports pyb, so the host cannot take its table from there."""
    driver = ast.parse((FIRMWARE_PACKAGE / "drivers" / "stm32.py").read_text())
    (table,) = (node for node in driver.body if ast.unparse(node).startswith("TIMER_CHANNELS ="))
    assert set(ast.literal_eval(table.value)) == set(PYBOARD_GATES)
