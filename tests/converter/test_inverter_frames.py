from collections import Counter

import pytest

from tests.converter.can_bus import Sender, decode, raised
from tests.runtimes.unix_port import run_micropython
from ubms.core import faults

# From a Pylontech battery, as quoted in https://github.com/hoylabs/OpenDTU-OnBattery/pull/1213
SAMPLES = {
    0x351: "14 02 74 0E 74 0E CC 01",
    0x355: "1A 00 64 00",
    0x356: "02 13 00 00 4A 01",
    0x359: "00 00 00 00 0A 50 4E",
    0x35C: "C0 00",
    0x35E: "50 59 4C 4F 4E 20 20 20",
}
SAMPLES = {identifier: bytes.fromhex(text) for identifier, text in SAMPLES.items()}


def test_the_pylontech_frames_equal_a_real_batterys():
    assert dict(Sender().run()) == SAMPLES


def test_the_victron_dialect_has_its_own_alarm_frame_and_no_permissions():
    shared = {identifier: SAMPLES[identifier] for identifier in (0x351, 0x355, 0x356, 0x35E)}
    assert dict(Sender("victron").run()) == shared | {0x35A: bytes(8)}


def test_the_dbc_reads_the_real_batterys_frames():
    signals = decode(SAMPLES.items())
    expected = {
        "ChargeVoltage": 53.2,
        "ChargeCurrentLimit": 370,
        "DischargeCurrentLimit": 370,
        "DischargeVoltage": 46,
        "StateOfCharge": 26,
        "StateOfHealth": 100,
        "Voltage": 48.66,
        "Current": 0,
        "Temperature": 33,
        "Modules": 10,
        "ChargeAllowed": 1,
        "DischargeAllowed": 1,
        "ChargeNow": 0,
    }
    assert {name: signals[name] for name in expected} == pytest.approx(expected)
    assert bytes(signals[f"Character{k}"] for k in range(1, 9)) == b"PYLON   "


def test_discharge_and_frost_are_negative_and_limits_round_down():
    sender = Sender()
    vars(sender.outputs).update(
        current_ma=-12_340, cold_dk=2677, charge_limit_ma=199, discharge_limit_ma=50_099
    )
    signals = decode(sender.run())
    names = ("Current", "Temperature", "ChargeCurrentLimit", "DischargeCurrentLimit")
    assert [signals[name] for name in names] == pytest.approx([-12.3, -5.5, 0.1, 50])


def test_a_value_too_large_for_its_field_saturates():
    sender = Sender()
    vars(sender.outputs).update(pack_100uv=18_000_000, hot_dk=65_534, soh_ppm=1_080_000)
    signals = decode(sender.run())
    assert [signals[n] for n in ("Voltage", "Temperature", "StateOfHealth")] == pytest.approx(
        [327.67, 3276.7, 100]
    )


@pytest.mark.parametrize(
    ("fault", "pylontech", "victron", "signal"),
    [
        (faults.CELL_OVERVOLTAGE, "02 00", "04 00 00 00", "HighVoltage"),
        (faults.CELL_UNDERVOLTAGE, "04 00", "10 00 00 00", "LowVoltage"),
        (faults.DISCHARGE_HOT, "08 00", "40 00 00 00", "Hot"),
        (faults.DISCHARGE_COLD, "10 00", "00 01 00 00", "Cold"),
        (faults.DISCHARGE_OVERCURRENT, "80 00", "00 40 00 00", "DischargeCurrent"),
        (faults.CHARGE_OVERCURRENT, "00 01", "00 00 01 00", "ChargeCurrent"),
        (faults.OPEN_WIRE, "00 08", "00 00 40 00", "Internal"),
    ],
)
def test_a_fault_warns_and_then_alarms_in_its_own_bits(fault, pylontech, victron, signal):
    for dialect, identifier, text in (("pylontech", 0x359, pylontech), ("victron", 0x35A, victron)):
        bits = bytes.fromhex(text)
        sender = Sender(dialect)
        sender.outputs.fault_levels[fault] = faults.WARNING
        assert dict(sender.run())[identifier].startswith(bytes(len(bits)) + bits)
        sender.outputs.fault_levels[fault] = faults.LATCHED
        frames = sender.run()
        assert dict(frames)[identifier].startswith(bits + bits)
        assert raised(decode(frames)) == {f"Alarm{signal}", f"Warning{signal}"}


@pytest.mark.parametrize(
    ("dialect", "fault", "signals"),
    [
        ("pylontech", faults.CHARGE_COLD, {"WarningCold"}),
        ("victron", faults.CHARGE_COLD, {"AlarmColdInCharge", "WarningColdInCharge"}),
        ("victron", faults.CHARGE_HOT, {"AlarmHotInCharge", "WarningHotInCharge"}),
        ("victron", faults.CONTACTOR_WELDED, {"AlarmContactor", "WarningContactor"}),
        ("victron", faults.EXTREME_CURRENT, {"AlarmShortCircuit", "WarningShortCircuit"}),
        ("victron", faults.CELL_SPREAD, {"WarningImbalance"}),
        ("pylontech", faults.CELL_SPREAD, set()),
        ("victron", faults.BLEED_CAPPED, set()),
    ],
)
def test_each_dialect_says_no_more_than_is_true(dialect, fault, signals):
    sender = Sender(dialect)
    sender.outputs.fault_levels[fault] = faults.TRIPPED
    assert raised(decode(sender.run())) == signals


@pytest.mark.parametrize("dialect", ["pylontech", "victron"])
def test_every_fault_that_stops_discharge_raises_an_alarm(dialect):
    for row, fault in enumerate(faults.FAULTS):
        if fault.blocks & faults.DISCHARGE:
            sender = Sender(dialect)
            sender.outputs.fault_levels[row] = faults.TRIPPED
            assert any(name.startswith("Alarm") for name in raised(decode(sender.run()))), fault.name


def test_an_undervoltage_trip_asks_for_charge_only_if_charging_is_permitted():
    sender = Sender()
    sender.outputs.fault_levels[faults.CELL_UNDERVOLTAGE] = faults.TRIPPED
    sender.outputs.discharge_ok = False
    assert dict(sender.run())[0x35C] == b"\xa0\x00"
    sender.outputs.charge_ok = False
    assert dict(sender.run())[0x35C] == b"\x00\x00"


def test_unknown_values_are_left_out():
    sender = Sender()
    sender.outputs.ready = sender.outputs.valid = False
    assert dict(sender.run()).keys() == SAMPLES.keys() - {0x355, 0x356}


def test_an_inverter_that_ignores_zero_can_be_given_a_least_limit():
    sender = Sender(**{"inverter.least_limit_ma": 100})
    sender.outputs.charge_limit_ma = 0
    assert decode(sender.run())["ChargeCurrentLimit"] == pytest.approx(0.1)


def test_a_changed_setting_changes_the_charge_voltage():
    sender = Sender()
    sender.config["limit.full_100uv"] = 34_567
    sender.inverter.follow(sender.config)
    assert decode(sender.run())["ChargeVoltage"] == pytest.approx(55.3)


@pytest.mark.parametrize("tick_ms", [20, 100, 130, 500])
def test_each_frame_goes_once_a_second(tick_ms):
    counts = Counter(identifier for identifier, _ in Sender().run(100_000 // tick_ms, tick_ms))
    assert counts.keys() == SAMPLES.keys()
    assert all(99 <= count <= 101 for count in counts.values())


def test_a_lost_permission_is_sent_in_the_same_tick():
    sender = Sender()
    sender.run(4)
    vars(sender.outputs).update(charge_ok=False, charge_limit_ma=0)
    signals = decode(sender.run(1))
    assert (signals["ChargeAllowed"], signals["ChargeCurrentLimit"], signals["DischargeAllowed"]) == (0, 0, 1)


def test_a_dead_bus_is_never_pushed_and_the_present_limits_follow_its_return():
    sender = Sender()
    sender.bus.alive = False
    sender.run(3000)
    vars(sender.outputs).update(charge_ok=False, charge_limit_ma=0)
    sender.run(3)
    sender.bus.alive = True
    assert decode(sender.run(2))["ChargeCurrentLimit"] == 0
    assert sender.bus.refused == 0


def test_a_frame_that_the_controller_refuses_is_sent_later():
    sender = Sender()
    sender.bus.mailboxes = [(0x100, b"")] * 3
    sender.bus.info = lambda into: None
    frames = sender.run(4)
    assert sender.bus.refused == 1
    assert dict(frames[3:]) == SAMPLES


LOCKED_HEAP = """
import micropython
from ubms.config import Config
from ubms.drivers.can import Can
from ubms.link.inverter import Inverter

class CAN:
    NORMAL = sent = pending = 0
    def __init__(self, *arguments, **options): pass
    def info(self, into): into[5] = CAN.pending
    def send(self, data, identifier, timeout): CAN.sent += 1
class pyb: CAN = CAN
class outputs: pass

config = Config(CONFIG)
for name, value in OUTPUTS.items():
    setattr(outputs, name, value)
inverter = Inverter(config, Can(config, pyb))
def run():
    micropython.heap_lock()
    try:
        for tick in range(99):
            CAN.pending = 3 if 49 <= tick < 69 else 0
            inverter.step(100, outputs)
    finally:
        micropython.heap_unlock()
run()
print(CAN.sent)
"""


@pytest.mark.parametrize(("dialect", "frames"), [("pylontech", 6), ("victron", 5)])
def test_nothing_is_allocated_on_a_live_bus_or_a_dead_one(dialect, frames):
    sender = Sender(dialect)
    outputs = vars(sender.outputs) | {"fault_levels": [faults.TRIPPED] * len(faults.FAULTS)}
    done = run_micropython(f"CONFIG = {sender.config.values}\nOUTPUTS = {outputs}" + LOCKED_HEAP)
    assert done.stdout.split() == [str(8 * frames)], done.stdout + done.stderr
