"""Frames against those recorded from the vendor's library, and replies against what it decoded."""

import json
from array import array
from pathlib import Path

import pytest

from tests.frontend.rig import CHIPS, Rig, monitor, pack, profile
from ubms.config import Config
from ubms.drivers import ltc681x
from ubms.drivers.ltc681x import AUX, CELLS, STATUS, Chain, command
from ubms.drivers.ltc681x_config import Configuration, block_a, place_outputs
from ubms.drivers.ltc681x_results import Results
from ubms.drivers.pec import make_shares, pec, seal
from ubms_host.config.monitor_chips import MODES
from ubms_host.sim.chips.clock import Clock, Time

VECTORS = json.loads(Path(__file__).with_name("vectors.json").read_text())
READS = [
    *("CV" + group for group in "ABCDEF"),
    *("AUX" + group for group in "ABCD"),
    "STATA",
    "STATB",
    "CFGA",
    "CFGB",
]


class Script:
    """A bus that answers each command with its recorded reply."""

    def __init__(self, reads=(), always=None):
        self.replies = {bytes.fromhex(read["send"]): bytes.fromhex(read["reply"]) for read in reads}
        self.always = always
        self.written = []

    def write(self, frame):
        self.written.append(bytes(frame))

    def write_readinto(self, frame, reply):
        reply[4:] = self.always or self.replies[bytes(frame[:4])]


def chain_on(script, devices):
    chain = Chain(devices, script, lambda level: None, Time(Clock()))
    chain.begin()
    return chain


def words_of(chain, device, group, count):
    first = ltc681x.WORDS * device + 3 * group
    return list(chain.words[first : first + count])


def config_for(chip, devices):
    masks = [CHIPS[chip]] * devices
    return Config(monitor(chip, masks).tables(pack(CHIPS[chip].bit_count() * devices), profile()))


@pytest.mark.parametrize("vector", VECTORS["pec"], ids=lambda vector: vector["data"])
def test_the_pec_is_the_data_sheets(vector):
    data, expected = bytes.fromhex(vector["data"]), bytes.fromhex(vector["pec"])
    assert pec(data, len(data)).to_bytes(2, "big") == expected
    if len(data) == 6:
        frame = bytearray(4) + data + bytes(2)
        seal(frame, make_shares(), 1)
        assert frame[10:] == expected


def test_each_register_group_is_read_with_its_own_command():
    frames = {vector["name"]: bytes.fromhex(vector["frame"]) for vector in VECTORS["commands"]}
    assert [command(code) for code in ltc681x.READS] == [frames["RD" + name] for name in READS]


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
    frame_a, frame_b = command(ltc681x.WRCFGA), command(ltc681x.WRCFGB)
    for device in reversed(devices):
        block = bytearray(block_a(device["uv_mV"] * 10, device["ov_mV"] * 10, device["adcopt"]))
        # The driver has no use for a reference that is off, or for the discharge timer.
        block[0] ^= 0 if device["refon"] else 4
        block[5] |= device["dcto"] << 4
        frame_a += block + bytes(2)
        # Nor for group B's options, between its MUTE and DCC18 bits.
        frame_b += bytes([0, bytes.fromhex(device.get("cfgb", "00 00"))[1] & 0x7C]) + bytes(6)
    switches = array("i", (sum(1 << cell - 1 for cell in device["dcc"]) for device in devices))
    pulls = array("i", (sum(1 << gpio - 1 for gpio in device["gpio_pulldown_on"]) for device in devices))
    place_outputs(frame_a, frame_b, switches, pulls, len(devices))

    script = Script()
    chain = chain_on(script, len(devices))
    chain.write(frame_a)
    chain.write(frame_b)
    assert script.written[0] == bytes.fromhex(vector["WRCFGA"])
    if "WRCFGB" in vector:
        assert script.written[1] == bytes.fromhex(vector["WRCFGB"])


@pytest.mark.parametrize("position", VECTORS["dcc_bit_positions"], ids=lambda position: position["cell"])
def test_each_cell_bleeds_through_its_own_bit(position):
    script = Script()
    configuration = Configuration(config_for("LTC6813", 1), chain_on(script, 1))
    configuration.drive(bytearray(cell == position["cell"] for cell in range(1, 19)), bytearray(1))
    a, b = (frame[4:10] for frame in script.written)
    switches = {("A", 4): a[4], ("A", 5): a[5], ("B", 0): b[0] & 0xF0, ("B", 1): b[1]}
    assert {place: bits for place, bits in switches.items() if bits} == {
        (position["group"], position["byte"]): position["mask"]
    }


@pytest.mark.parametrize("vector", VECTORS["cell_reads"], ids=lambda v: f"{v['chip']} {v['label']}")
def test_cell_replies_decode_as_the_vendor_decoded_them(vector):
    chain = chain_on(Script(vector["reads"]), len(vector["devices"]))
    chain.read(CELLS, len(vector["reads"]), chain.words)
    for index, device in enumerate(vector["devices"]):
        expected = [0xFFFF if code is None else code for code in device["codes_100uV"]]
        assert words_of(chain, index, CELLS, len(expected)) == expected
        assert bool(chain.silent >> index & 1) != all(device["pec_ok"])


@pytest.mark.parametrize("vector", VECTORS["aux_reads"], ids=lambda vector: vector["chip"])
def test_gpio_replies_decode_as_the_vendor_decoded_them(vector):
    chain = chain_on(Script(vector["reads"]), 2)
    chain.read(AUX, len(vector["reads"]), chain.words)
    for index, device in enumerate(vector["devices"]):
        assert words_of(chain, index, AUX, len(device["codes_100uV"])) == [*device["codes_100uV"].values()]


@pytest.mark.parametrize("vector", VECTORS["status_reads"], ids=lambda vector: vector["chip"])
def test_status_replies_give_each_chips_own_sum_and_die_temperature(vector):
    chain = chain_on(Script(vector["reads"]), 2)
    chain.read(STATUS, 2, chain.words)
    cells = CHIPS[vector["chip"]].bit_count()
    for index, device in enumerate(vector["devices"]):
        assert words_of(chain, index, STATUS, 4) == [device[name] for name in ("SC", "ITMP", "VA", "VD")]
        first = index * ltc681x.WORDS
        chain.words[first : first + cells] = array("H", [device["sum_mV"] * 10 // cells] * cells)
        chain.words[first + 3 * AUX + 5] = 30_000
    results = Results(config_for(vector["chip"], 2))
    results.unpack(chain.words, array("H", [0] * 2 * cells))
    assert not any(results.verdicts)
    assert results.die_dk / 10 - 273.15 == pytest.approx(vector["devices"][1]["die_C"], abs=0.15)


@pytest.fixture
def captures(data):
    return json.loads((data / "ltc681x-captures.json").read_text())


def test_another_drivers_replies_decode_to_its_values(captures):
    for capture in captures["third_party_replies"]:
        expected = capture["codes_100uV"]
        chain = chain_on(Script(always=bytes.fromhex(capture["reply"])), len(expected))
        chain.read(CELLS, 1, chain.words)
        assert [words_of(chain, device, CELLS, 3) for device in range(len(expected))] == expected


def test_real_chips_blocks_are_accepted_and_a_dead_line_is_not(captures):
    blocks = [capture for capture in captures["real_captures"] if "pec_ok" in capture]
    assert len(blocks) == 5
    for capture in blocks:
        chain = chain_on(Script(always=bytes.fromhex(capture["bytes"])), 1)
        chain.read(CELLS, 1, chain.words)
        assert (not chain.silent) == capture["pec_ok"], capture["what"]


def test_a_real_read_back_with_its_pin_levels_matches_what_was_written(captures):
    capture = next(capture for capture in captures["real_captures"] if "vuv" in capture)
    block = bytes.fromhex(capture["bytes"])
    config = config_for("LTC6811", 1)
    config["monitor.under_100uv"], config["monitor.over_100uv"] = 2592, 4192
    configuration = Configuration(
        config, chain_on(Script(always=block + pec(block, 6).to_bytes(2, "big")), 1)
    )
    configuration.pause()
    assert not configuration.lost
