"""The LTC681x model against the vendor library's frames and the data sheets' figures."""

import json
from dataclasses import replace
from struct import unpack

import pytest

from ubms_host.sim.chips.datasheet import CHIPS, Unconfirmed, commands, self_test_pattern
from ubms_host.sim.chips.ladder import Ladder
from ubms_host.sim.chips.pec import pec, sealed

WRCFGA, RDCFGA, WRCFGB, RDCFGB, RDAUXA, RDSTATA, RDSTATB = 0x001, 0x002, 0x024, 0x026, 0x00C, 0x010, 0x012
RDCV = (0x004, 0x006, 0x008, 0x00A, 0x009, 0x00B)
ADCV, ADCV_DCP, ADAX, ADSTAT, PULL_UP, PULL_DOWN = 0x360, 0x370, 0x560, 0x568, 0x368, 0x328
CLRCELL, CLRSTAT, PLADC, DIAGN, MUTE = 0x711, 0x713, 0x714, 0x715, 0x028
REFERENCE_ON = bytes.fromhex("FC0000000000")
NOBODY = b"\xff" * 8


@pytest.fixture(scope="module")
def vectors(data):
    path = data.parent / "reference" / "vectors.json"
    if not path.is_file():
        pytest.skip("no reference vectors beside the measured data")
    return json.loads(path.read_text())


class Bench(Ladder):
    def __init__(self, chip="LTC6811", devices=1, mask=None, **unconfirmed):
        super().__init__(chip, [mask or (1 << CHIPS[chip].channels) - 1] * devices)
        self.chain.assume(Unconfirmed(**unconfirmed))
        self.first = self.devices[0]

    def ready(self, config=REFERENCE_ON):
        self.wake()
        self.send(WRCFGA, sealed(config) * len(self.devices))
        self.wait(5e-3)
        return self

    def wake(self):
        for _ in self.devices:
            self.frame(b"")
            self.time.sleep_us(400)

    def wait(self, seconds):
        self.clock.spend(seconds)
        self.wake()

    def frame(self, data):
        reply = bytearray(len(data))
        self.cs(0)
        self.spi.write_readinto(data, reply)
        self.cs(1)
        return bytes(reply[4:])

    def send(self, code, data=b""):
        word = code.to_bytes(2, "big")
        return self.frame(word + pec(word) + data)

    def read(self, code):
        return self.send(code, NOBODY * len(self.devices))

    def convert(self, code):
        self.send(code)
        self.wait(4.2e-3)

    def cells(self):
        groups = RDCV[: self.first.chip.channels // 3]
        return [code for group in groups for code in unpack("<3H", self.read(group)[:6])]


def test_the_pec_is_the_data_sheets_example():
    assert pec(b"\x00\x01") == b"\x3d\x6e"
    assert sealed(b"\xff" * 6)[6:] == b"\x66\x4c"


def test_every_pec_of_the_vectors_agrees(vectors):
    for vector in vectors["pec"]:
        content, expected = bytes.fromhex(vector["data"]), bytes.fromhex(vector["pec"])
        assert pec(content) == expected
        assert len(content) != 6 or sealed(content) == content + expected


def test_each_chip_knows_the_vendors_commands_and_no_other_chips(vectors):
    for vector in vectors["commands"]:
        for name, chip in CHIPS.items():
            known = commands(chip).get(bytes.fromhex(vector["frame"]))
            assert (known.name if known else None) == (vector["name"] if name in vector["chips"] else None)


def test_the_self_test_patterns_are_the_vendors(vectors):
    for vector in vectors["self_test_patterns"]:
        assert self_test_pattern((vector["MD"], vector["ADCOPT"]), vector["ST"]) == int(vector["pattern"], 16)


def test_the_vendors_writes_close_the_right_switches_on_the_right_devices(vectors):
    for vector in vectors["config_writes"]:
        bench = Bench(vector["chip"], len(vector["devices"]))
        bench.wake()
        for name in {"WRCFGA", "WRCFGB"} & vector.keys():
            bench.frame(bytes.fromhex(vector[name]))
        for device, meant in zip(bench.devices, vector["devices"], strict=True):
            assert device.bleeding == sum(1 << cell - 1 for cell in meant["dcc"])
            assert device.pulled_down == sum(1 << gpio - 1 for gpio in meant["gpio_pulldown_on"])
        assert not bench.chain.misuse


def test_cell_replies_are_byte_for_byte_the_vectors(vectors):
    sound = [each for each in vectors["cell_reads"] if all(all(d["pec_ok"]) for d in each["devices"])]
    sound = [each for each in sound if all(max(d["codes_100uV"]) < 57_000 for d in each["devices"])]
    assert {each["chip"] for each in sound} == CHIPS.keys()
    for vector in sound:
        bench = Bench(vector["chip"], len(vector["devices"])).ready()
        bench.cell_v = [code / 1e4 for device in vector["devices"] for code in device["codes_100uV"]]
        bench.convert(ADCV)
        replies_match(bench, vector)


def replies_match(bench, vector):
    for read in vector["reads"]:
        expected = bytes.fromhex(read["reply"])
        assert bench.frame(bytes.fromhex(read["send"]) + b"\xff" * len(expected)) == expected, read["name"]


def flagged(vector):
    """A bench whose cells are beyond 3 V and 4 V where the vector's flags say so."""
    bench = Bench(vector["chip"], len(vector["devices"])).ready(bytes.fromhex("FC52479C0000"))
    channels = bench.first.chip.channels
    for index, device in enumerate(vector["devices"]):
        for key, volts in (("uv_cells", 2.998), ("ov_cells", 4.002)):
            for cell in device.get(key, ()):
                bench.cell_v[index * channels + cell - 1] = volts
    bench.convert(ADCV)
    return bench


def test_auxiliary_replies_are_byte_for_byte_the_vectors(vectors):
    for vector in vectors["aux_reads"]:
        bench = flagged(vector)
        for device, meant in zip(bench.devices, vector["devices"], strict=True):
            codes = dict(meant["codes_100uV"])
            device.adc.vref2_v = codes.pop("REF") / 1e4
            device.adc.gpio_held_v = {int(name[1:]): code / 1e4 for name, code in codes.items()}
        bench.convert(ADAX)
        replies_match(bench, vector)


def test_status_replies_are_byte_for_byte_the_vectors(vectors):
    for vector in vectors["status_reads"]:
        bench = flagged(vector)
        for device, meant in zip(bench.devices, vector["devices"], strict=True):
            device.adc.sum_gain = meant["sum_mV"] / 1000 / sum(device.harness.cell_volts())
            device.adc.analogue_v, device.adc.digital_v = meant["VA"] / 1e4, meant["VD"] / 1e4
            device.adc.failing = {"DIAGN"} if meant["MUXFAIL"] else set()
            device.adc.die_c = 160 if meant["THSD"] else 25
            device.catch_up()
            device.adc.die_c = meant["die_C"]
        bench.convert(DIAGN)
        bench.wait(5e-3)
        bench.convert(ADSTAT)
        bench.wait(5e-3)
        replies_match(bench, vector)


def test_a_sleeping_chain_answers_only_after_400_us_a_device():
    bench = Bench(devices=3)
    bench.frame(b"")
    bench.time.sleep_us(850)
    reply = bench.read(RDCV[0])
    assert reply == sealed(b"\xff" * 6) * 2 + NOBODY
    bench.time.sleep_us(200)
    assert NOBODY not in bench.read(RDCV[0])


@pytest.mark.parametrize(("pause_s", "answers"), [(4.2e-3, True), (4.4e-3, False)])
def test_a_port_goes_idle_after_4_3_ms(pause_s, answers):
    bench = Bench().ready()
    bench.read(RDCFGA)
    bench.clock.spend(pause_s)
    assert (bench.read(RDCFGA) != NOBODY) == answers


def test_a_device_that_is_still_ready_does_not_pass_a_wake_up_on():
    bench = Bench(devices=3).ready()
    bench.devices[1].timing.idle_s = 6.7e-3
    bench.clock.spend(5e-3)
    bench.frame(b"")
    bench.time.sleep_us(1200)
    reply = bench.read(RDCFGA)
    assert [reply[8 * k : 8 * k + 8] == NOBODY for k in range(3)] == [False, False, True]


def test_a_frame_sent_a_byte_at_a_time_gets_the_same_reply():
    bench = Bench(devices=2).ready()
    bench.convert(ADCV)
    bench.cs(0)
    reply = b"".join(bench.chain.exchange(bytes([byte]), 8e-6) for byte in b"\0\4\7\xc2" + NOBODY * 2)
    bench.cs(1)
    assert reply[4:] == bench.read(RDCV[0]) == sealed((37000).to_bytes(2, "little") * 3) * 2


@pytest.mark.parametrize(
    ("chip", "config", "longest_us"),
    [("LTC6811", "FC", 2480), ("LTC6812", "FC", 2077), ("LTC6813", "FC", 2488), ("LTC6811", "F8", 6880)],
)
def test_a_conversion_takes_the_data_sheets_longest_time(chip, config, longest_us):
    bench = Bench(chip).ready(bytes.fromhex(config) + bytes(5))
    bench.send(ADCV)
    bench.time.sleep_us(longest_us - 10)
    assert bench.first.busy
    bench.time.sleep_us(20)
    assert not bench.first.busy


def test_polling_reads_low_until_the_conversion_ends():
    bench = Bench(devices=2).ready()
    bench.send(ADCV)
    assert bench.send(PLADC, b"\xff\xff") == b"\xc0\x00"
    bench.time.sleep_us(2500)
    assert bench.send(PLADC, b"\xff\xff") == b"\xff\xff"


def test_a_lost_conversion_leaves_the_old_results_unless_they_were_cleared():
    bench = Bench().ready()
    bench.convert(ADCV)
    bench.cell_v[0] = 4.0
    bench.chain.corrupt("ADCV", times=2)
    bench.convert(ADCV)
    assert bench.cells()[0] == 37000
    bench.send(CLRCELL)
    bench.convert(ADCV)
    assert bench.cells()[0] == 0xFFFF
    bench.convert(ADCV)
    assert bench.cells()[0] == 40000


def test_blocks_six_bytes_apart_are_rejected():
    bench = Bench(devices=2).ready()
    block = sealed(bytes.fromhex("FC0000000100"))
    bench.send(WRCFGA, (block[:6] + block).ljust(16, b"\0"))
    assert bench.chain.rejected
    assert not bench.bleeding()


@pytest.mark.parametrize(("chip", "kept_alive"), [("LTC6804", True), ("LTC6811", False)])
def test_wake_up_pulses_feed_only_a_6804s_watchdog(chip, kept_alive):
    bench = Bench(chip).ready(bytes.fromhex("FC0000000100"))
    for _ in range(3):
        bench.wait(1.0)
    assert bool(bench.bleeding()) == kept_alive


def test_the_watchdog_stops_bleeding_at_its_own_time_however_late_one_looks():
    bench = Bench().ready(bytes.fromhex("FC0000000100"))
    bench.clock.spend(100)
    assert bench.first.take_outputs()[1, 0] == pytest.approx(1.8, abs=1e-3)
    assert bench.first.asleep


def test_the_discharge_timer_keeps_bleeding_through_the_watchdog():
    bench = Bench()
    bench.first.dten = True
    bench.ready(bytes.fromhex("FC0000000120"))
    bench.wait(40)
    assert bench.bleeding() == [0]
    assert bench.read(RDCFGA)[5] >> 4 == 1  # half a minute or less is left
    bench.clock.spend(21)
    assert not bench.bleeding()


def test_gpio_bits_read_the_pin_as_in_a_real_capture():
    bench = Bench("LTC6804")
    bench.first.adc.gpio_held_v = {1: 0.0, 2: 5.0, 3: 5.0, 4: 5.0, 5: 5.0}
    assert bench.ready(bytes.fromhex("F80000000000")).read(RDCFGA)[:6] == bytes.fromhex("F00000000000")


def test_clearing_the_status_sets_every_flag_and_reading_clears_only_thermal_shutdown():
    bench = Bench().ready()
    bench.send(CLRSTAT)
    assert bench.read(RDSTATB)[:6] == bytes.fromhex("FFFFFFFFFF33")
    assert bench.read(RDSTATB)[5] == 0x32


def test_a_bled_cell_reads_low_and_its_neighbours_high_until_the_filter_settles():
    bench = Bench()
    harness = bench.first.harness
    harness.wire_ohm, harness.bleed_a, harness.filter_s = 1.0, 0.1, 1e-3
    bench.ready(bytes.fromhex("FC0000000200")).wait(0.02)
    bench.convert(ADCV_DCP)
    assert bench.cells()[:4] == [38000, 35000, 38000, 37000]
    bench.convert(ADCV)
    assert bench.cells()[1] < 35500
    bench.send(WRCFGA, sealed(REFERENCE_ON))
    bench.wait(3e-3)
    bench.convert(ADCV)
    assert 37000 - bench.cells()[1] == pytest.approx(2000 * 2.718**-4.01, abs=3)


def open_pins_found(bench, runs):
    """The data sheet's own rule."""
    read = {}
    for code in (PULL_UP, PULL_DOWN):
        for _ in range(runs):
            bench.convert(code)
        read[code] = bench.cells()
    up, down = read[PULL_UP], read[PULL_DOWN]
    inner = [pin for pin in range(1, len(up)) if up[pin] - down[pin] < -4000]
    return [0] * (up[0] == 0) + inner + [len(up)] * (down[-1] == 0)


@pytest.mark.parametrize(("farads", "runs"), [(10e-9, 2), (100e-9, 11)])
@pytest.mark.parametrize("pin", [None, *range(13)])
def test_the_data_sheets_open_wire_test_names_the_pin(pin, farads, runs):
    bench = Bench().ready()
    bench.cell_v = [4.2] * 12
    bench.first.harness.pin_f = farads
    bench.first.harness.open_pins = {pin} - {None}
    assert open_pins_found(bench, runs) == ([] if pin is None else [pin])


def test_too_few_runs_miss_an_open_wire_behind_a_large_capacitor():
    bench = Bench().ready()
    bench.first.harness.pin_f, bench.first.harness.open_pins = 100e-9, {0}
    assert open_pins_found(bench, 2) == []


def test_unused_channels_read_zero_and_a_shifted_tap_keeps_the_sum():
    bench = Bench(mask=0x3CF).ready()
    bench.first.harness.pin_shift_v = {2: 1.15}
    bench.convert(ADCV)
    assert bench.cells() == [37000, 48500, 25500, 37000, 0, 0, *[37000] * 4, 0, 0]


def after_sleep(bench):
    bench.convert(ADCV)
    bench.wait(3)
    return bench.cells()


def during_a_conversion(bench):
    bench.convert(ADCV)
    bench.send(ADCV)
    return bench.read(RDCV[0])


def after_two_conversions(bench):
    bench.send(ADCV)
    bench.convert(ADAX)
    return bench.read(RDAUXA)


def just_written(content, *, before=bytes(6), cut=0):
    def observe(bench):
        bench.send(WRCFGA, sealed(before) * 2)
        bench.send(WRCFGA, (sealed(bytes.fromhex(content)) * 2)[cut:])
        return bench.read(RDCFGA)

    return observe


def muted_and_slept(bench):
    bench.send(MUTE)
    bench.wait(3)
    return bench.read(RDCFGB)


def low_cell_while_monitored(bench):
    bench.first.dten = True
    bench.send(WRCFGB, sealed(bytes.fromhex("0F0800000000")) * 2)
    bench.send(WRCFGA, sealed(bytes.fromhex("FCFF0F000130")) * 2)
    bench.clock.spend(40)
    return bench.bleeding()


@pytest.mark.parametrize(
    ("behaviour", "observe"),
    {
        "sleep_clears_results": after_sleep,
        "busy_results_read_cleared": during_a_conversion,
        "second_conversion_restarts": after_two_conversions,
        "refon_reads_set_early": just_written("FC0000000000"),
        "dcto_reads_back_without_dten": just_written("FC0000000050"),
        "watchdog_clears_mute": muted_and_slept,
        "short_write_latches": just_written("F80000000100", cut=8),
        "overread_gives_zeros": lambda bench: bench.send(RDCFGA, NOBODY * 3),
        "vuv_survives_with_dtmen": low_cell_while_monitored,
        "undefined_level_reads_high": lambda bench: bench.read(RDCFGA),
        "reserved_bits_read_high": lambda bench: bench.read(RDCFGB),
    }.items(),
)
def test_each_unconfirmed_behaviour_has_both_outcomes(behaviour, observe):
    outcomes = [observe(Bench("LTC6812", 2, **{behaviour: way}).ready()) for way in (False, True)]
    assert outcomes[0] != outcomes[1]
    assert replace(Unconfirmed(), **{behaviour: True}) in Unconfirmed.each()
