"""Frames against those recorded from the vendor's library, and replies against what it decoded."""

import json
from array import array
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.frontend.rig import CHIPS, Rig, monitor, profile
from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.ltc681x import AUX, CELLS, STATUS, Chain, Draft, command
from ubms.drivers.ltc681x_config import Configuration
from ubms.drivers.ltc681x_results import DIE, Results
from ubms.drivers.pec import check, make_shares, pec
from ubms_host.config.monitor_chips import MODES, config_block
from ubms_host.sim.chips.clock import Clock, Time

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
READS = [
    "CFGA",
    "CFGB",
    "STATA",
    "STATB",
    *("AUX" + group for group in "ABCD"),
    *("CV" + group for group in "ABCDEF"),
]


class Bus:
    """Answers each command with its recorded reply."""

    def __init__(self, reads=(), always=None):
        self.replies = {bytes.fromhex(each["send"]): bytes.fromhex(each["reply"]) for each in reads}
        self.always = always
        self.written = []

    def write(self, frame):
        self.written.append(bytes(frame))

    def write_readinto(self, frame, reply):
        reply.cast("B")[4:] = self.always or self.replies[bytes(frame[:2])]


def chain_on(bus, devices, chip="LTC6813"):
    chain = Chain([CHIPS[chip]] * devices, CHIPS[chip].bit_count(), bus, lambda level: None, Time(Clock()))
    chain.begin()
    return chain


def read(chain, first, count):
    chain.run(Draft(chain).read(first, count).script())


def words_of(chain, device, group, count):
    return [chain.words[chain.slot(device, group, result)] for result in range(count)]


def config_for(chip, devices, **keys):
    masks = [CHIPS[chip]] * devices
    chain = monitor(chip, masks, **keys)
    modules = len(chain.fan_gpios) or 1
    cells = SimpleNamespace(cells=len(chain.cell_channels), modules=modules)
    return Config(chain.tables(cells, profile()))


@pytest.mark.parametrize("vector", VECTORS["pec"], ids=lambda vector: vector["data"])
def test_the_pec_is_the_data_sheets(vector):
    data, expected = bytes.fromhex(vector["data"]), bytes.fromhex(vector["pec"])
    assert pec(data).to_bytes(2, "little") == expected
    if len(data) == 6:
        frame = array("H", bytes(4) + data + bytes(2))
        check(0, 0, frame, make_shares(), 1, 1, 1)
        assert bytes(frame[5:]) == expected


def test_each_register_group_is_read_with_its_own_command():
    frames = {vector["name"]: bytes.fromhex(vector["frame"]) for vector in VECTORS["commands"]}
    assert [bytes(command(code)) for code in ltc681x.READS] == [frames["RD" + name] for name in READS]


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("mode", MODES)
def test_every_command_sent_in_every_mode_is_the_vendors_for_that_chip(chip, mode):
    if chip == "LTC6804" and mode in ("1kHz", "422Hz"):
        with pytest.raises(ValueError, match="has no adc_mode"):
            monitor(chip, adc_mode=mode)
        return
    rig = Rig(chip, devices=1, start=False, adc_mode=mode)
    rig.chain.frames = []
    rig.frontend.start(rig.sample)
    known = {bytes.fromhex(v["frame"]): v["name"] for v in VECTORS["commands"] if chip in v["chips"]}
    sent = {frame[:4] for frame in rig.chain.frames}
    assert [frame.hex(" ") for frame in sent - known.keys()] == []
    assert {"ADCV", "ADOW", "CVST", "AXST", "STATST", "DIAGN"} <= {known[frame].split()[0] for frame in sent}
    assert rig.reads_true() and not rig.sample.monitor_faults and not rig.chain.misuse


@pytest.mark.parametrize("vector", VECTORS["config_writes"], ids=lambda v: f"{v['chip']} {v['label']}")
def test_a_configuration_write_equals_the_vendors(vector):
    devices = vector["devices"]
    bus = Bus()
    chip, count = vector["chip"], len(devices)
    channels, gpios = CHIPS[chip].bit_count(), 9 if "WRCFGB" in vector else 5
    config = config_for(chip, count)
    # A fan on every GPIO, which no board file may have
    one_device = [CHIPS[chip], gpios, *(1 << bit for bit in range(gpios))]
    config.values["monitor.outputs"] = array("i", [count, "WRCFGB" in vector, *one_device * count])
    configuration = Configuration(config, chain_on(bus, count, chip))
    frames, size = configuration.frames, 2 + 4 * count
    for at, device in zip(range(2, size, 4), reversed(devices), strict=True):
        block = config_block(device["uv_mV"] / 1000, device["ov_mV"] / 1000, device["adcopt"])
        # The driver has no use for a reference that is off, the discharge timer or group B's options.
        block[0] ^= 0 if device["refon"] else 4
        block[2] |= device["dcto"] << 12
        frames[at : at + 4] = frames[size + at : size + at + 4] = array("H", block)
        if "WRCFGB" in vector:
            frames[2 * size + at] = (
                device.get("fdrf", 0) << 14 | device.get("ps", 0) << 12 | device.get("dtmen", 0) << 11
            )
    configuration.drive(
        bytearray(cell + 1 in device["dcc"] for device in devices for cell in range(channels)),
        bytearray(gpio + 1 in device["gpio_pulldown_on"] for device in devices for gpio in range(gpios)),
    )
    assert bus.written == [bytes.fromhex(vector[name]) for name in ("WRCFGA", "WRCFGB") if name in vector]


@pytest.mark.parametrize("position", VECTORS["dcc_bit_positions"], ids=lambda position: position["cell"])
def test_each_cell_bleeds_through_its_own_bit(position):
    bus = Bus()
    configuration = Configuration(config_for("LTC6813", 1), chain_on(bus, 1))
    configuration.drive(bytearray(cell == position["cell"] for cell in range(1, 19)), bytearray(1))
    a, b = (frame[4:10] for frame in bus.written)
    switches = {("A", 4): a[4], ("A", 5): a[5], ("B", 0): b[0] & 0xF0, ("B", 1): b[1]}
    assert {place: bits for place, bits in switches.items() if bits} == {
        (position["group"], position["byte"]): position["mask"]
    }


@pytest.mark.parametrize("vector", VECTORS["cell_reads"], ids=lambda v: f"{v['chip']} {v['label']}")
def test_cell_replies_decode_as_the_vendor_decoded_them(vector):
    chain = chain_on(Bus(vector["reads"]), len(vector["devices"]))
    read(chain, CELLS, len(vector["reads"]))
    for index, device in enumerate(vector["devices"]):
        expected = [0xFFFF if code is None else code for code in device["codes_100uV"]]
        assert words_of(chain, index, CELLS, len(expected)) == expected
        assert bool(chain.silent >> index & 1) != all(device["pec_ok"])


@pytest.mark.parametrize("vector", VECTORS["aux_reads"], ids=lambda vector: vector["chip"])
def test_gpio_replies_decode_as_the_vendor_decoded_them(vector):
    chain = chain_on(Bus(vector["reads"]), 2)
    read(chain, AUX, len(vector["reads"]))
    for index, device in enumerate(vector["devices"]):
        assert words_of(chain, index, AUX, len(device["codes_100uV"])) == [*device["codes_100uV"].values()]


@pytest.mark.parametrize("vector", VECTORS["status_reads"], ids=lambda vector: vector["chip"])
def test_status_replies_give_each_chips_own_sum_and_die_temperature(vector):
    chain = chain_on(Bus(vector["reads"]), 2, vector["chip"])
    read(chain, STATUS, 2)
    cells = CHIPS[vector["chip"]].bit_count()
    for index, device in enumerate(vector["devices"]):
        assert words_of(chain, index, STATUS, 4) == [device[name] for name in ("SC", "ITMP", "VA", "VD")]
        for channel in range(cells):
            chain.words[chain.slot(index, CELLS, channel)] = device["sum_mV"] * 10 // cells
        chain.words[chain.slot(index, AUX, 5)] = 30_000
    results = Results(config_for(vector["chip"], 2), chain)
    assert not results.unpack(array("H", [0] * 2 * cells))
    counts_per_k, offset_dk = config_for(vector["chip"], 2).table("monitor.die")
    die_dk = results.verdicts[DIE] * 10 / counts_per_k + offset_dk
    assert die_dk / 10 - 273.15 == pytest.approx(vector["devices"][1]["die_C"], abs=0.15)


@pytest.fixture
def captures(data):
    return json.loads((data / "ltc681x-captures.json").read_text())


def test_another_drivers_replies_decode_to_its_values(captures):
    for capture in captures["third_party_replies"]:
        expected = capture["codes_100uV"]
        chain = chain_on(Bus(always=bytes.fromhex(capture["reply"])), len(expected))
        read(chain, CELLS, 1)
        assert [words_of(chain, device, CELLS, 3) for device in range(len(expected))] == expected


def test_real_chips_blocks_are_accepted_and_a_dead_line_is_not(captures):
    blocks = [capture for capture in captures["real_captures"] if "pec_ok" in capture]
    assert len(blocks) == 5
    for capture in blocks:
        chain = chain_on(Bus(always=bytes.fromhex(capture["bytes"])), 1)
        read(chain, CELLS, 1)
        assert (not chain.silent) == capture["pec_ok"], capture["what"]


def test_a_real_read_back_with_its_pin_levels_matches_what_was_written(captures):
    capture = next(capture for capture in captures["real_captures"] if "vuv" in capture)
    block = bytes.fromhex(capture["bytes"])
    config = config_for("LTC6811", 1)
    config.values["monitor.config_a"] = config_block(0.2592, 0.4192, 0)
    chain = chain_on(Bus(always=block + pec(block).to_bytes(2, "little")), 1, "LTC6811")
    configuration = Configuration(config, chain)
    configuration.prepare()
    assert not configuration.lost and not chain.silent
