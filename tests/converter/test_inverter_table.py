import pytest

from tests.converter.can_bus import Sender, decode
from ubms_host.config.board import load_board
from ubms_host.config.inverter import Inverter
from ubms_host.config.pack import Pack
from ubms_host.errors import BadInput


def test_the_shipped_board_speaks_pylontech_with_its_own_window():
    board = load_board("pyboard-16s", overrides={"limits.full_v": 3.5, "limits.empty_v": 2.9})
    frames = Sender(config=board.config()).run()
    signals = decode(frames)
    assert (signals["ChargeVoltage"], signals["DischargeVoltage"]) == pytest.approx((56.0, 46.4))
    assert dict(frames)[0x35E] == b"PYLON   "


def test_the_dialect_and_the_name_come_from_the_board_file():
    board = load_board("pyboard-16s", overrides={"inverter.dialect": "victron", "inverter.name": "Shed"})
    frames = dict(Sender(config=board.config()).run())
    assert 0x35A in frames
    assert frames[0x35E] == b"Shed    "


@pytest.mark.parametrize(
    ("key", "value", "mend"),
    [
        ("inverter.dialect", "sma", "'pylontech' or 'victron'"),
        ("inverter.name", "nine long", "1 to 8 ASCII"),
        ("inverter.name", "Bäck", "1 to 8 ASCII"),
        ("inverter.bus", 3, "1 or 2"),
        ("inverter.least_limit_a", 5, "less than or equal to 1"),
    ],
)
def test_a_wrong_value_is_refused_with_its_mend(key, value, mend):
    with pytest.raises(BadInput, match=f"{key}: .*{mend}"):
        load_board("pyboard-16s", overrides={key: value})


def test_a_pack_too_high_for_the_frames_is_refused():
    profile = load_board("pyboard-16s").profile
    with pytest.raises(ValueError, match=r"327\.67 V"):
        Inverter(dialect="victron").tables(Pack(cell="any", cells_per_module=100), profile)
