"""Faults that users of other BMSs met in their chips' state, through the real drivers and the whole loop."""

import pytest

from tests.field_faults.chains import bled, chain_of, samples, worst_error_v
from tests.loop.rig import rig
from ubms.sample import CONFIG_LOST

__all__ = ["rig"]


@pytest.mark.parametrize("muted", [False, True])
def test_boot_reaches_a_known_state_whatever_the_chips_were_doing(rig, muted):
    board = chain_of(rig, "LTC6813", high=[17, 40])
    devices = board.wiring.devices
    assert any(board.wiring.bleeding() for _ in samples(board, 3))
    for device in devices:
        device.muted = muted
    at_first_conversion = []

    def look(command):
        if command.name == "ADCV" and not at_first_conversion:
            at_first_conversion.extend((device.bleeding, device.muted) for device in devices)

    board.wiring.chain.on_command = look
    board.reboot(3)
    assert at_first_conversion == [(0, False)] * 3 and not any(device.watchdog_resets for device in devices)
    assert not board.tripped and any(board.wiring.bleeding() == [17, 40] for _ in samples(board, 1))


def test_after_a_stall_the_lost_configuration_is_noticed_and_rewritten_before_it_is_trusted(rig):
    keys = {"tick_ms": 1000, "monitor.adc_mode": "2kHz"}  # which a lost ADCOPT would turn into 26 Hz
    board = chain_of(rig, high=[5], keys=keys, boot_s=4)
    ticks = samples(board, 10)
    next(ticks)
    board.run(0.8)
    board.virtual.stall(1.7)  # 2.5 s of silence, which the MCU's watchdog still allows
    sample = next(ticks)
    assert all(device.watchdog_resets == 1 for device in board.wiring.devices)
    assert sample.monitor_faults == CONFIG_LOST and not board.out.valid
    assert worst_error_v(board, sample) < 0.001
    assert not next(ticks).monitor_faults and board.out.valid


def test_a_stall_of_three_seconds_ends_the_bleeding_and_the_board_starts_afresh(rig):
    board = chain_of(rig, high=[5])
    board.virtual.stall(3)
    board.run(6)
    assert [cause for _, cause in board.virtual.resets] == ["watchdog"]
    assert not board.tripped and board.out.valid


def test_bits_that_read_back_as_their_pins_are_no_fault_but_a_flipped_switch_is(rig):
    board = chain_of(rig, "LTC6804", keys={"monitor.thermistors": [2, 3]})
    device = board.wiring.devices[1]
    device.adc.gpio_held_v[1], device.dten = 0, True
    ticks = samples(board, 10)
    for dcto in range(15, 0, -1):
        assert not next(ticks).monitor_faults
        device.config_a[5] = dcto << 4
    device.upset(4, 0x04)
    sample = next(ticks)
    assert (sample.monitor_faults, sample.monitor_device, device.bleeding) == (CONFIG_LOST, 2, 0)
    for _ in range(8):
        device.upset(4, 0x04)
        next(ticks)
    assert board.tripped == ["monitor_config"]


def test_a_cold_boot_raises_no_fault_though_the_chips_power_up_with_muxfail_set(rig):
    board = chain_of(rig, boot_s=0)
    assert all(device.read("RDSTATB")[5] & 2 for device in board.wiring.devices)
    board.run(2)
    assert not any(board.out.fault_levels) and "monitor" not in board.ask("events")


@pytest.mark.parametrize(("rating", "sign", "flag"), [("max_v", 1, 2), ("min_v", -1, 1)])
@pytest.mark.parametrize("beyond", [False, True])
def test_the_chips_own_flags_turn_within_2_mv_of_the_cells_ratings(rig, rating, sign, flag, beyond):
    board = chain_of(rig, devices=1, keys={"passive.mode": "off"})
    device = board.wiring.devices[0]
    volts = getattr(board.board.profile.ratings, rating) + sign * (0.002 if beyond else -0.002)
    device.adc.offset_v[1] = volts - board.pack.paused_voltages()[0]
    flags = []

    def look(command):
        if command.name == "RDSTATB":
            flags.append(device.read("RDSTATB")[2])

    board.wiring.chain.on_command = look
    next(samples(board, 1))
    assert flags[0] == flag * beyond


def test_a_monitor_with_a_sagging_supply_is_a_fault_and_nothing_is_bled_down_to_it(rig):
    board = chain_of(rig, "LTC6813")
    adc = board.wiring.devices[1].adc
    adc.analogue_v, adc.cell_gain = 2.9, 0.6
    board.run(12)
    assert "monitor_supply" in board.tripped and not bled(board)
    events = board.ask("events")
    assert "undervoltage" not in events and "deep_discharge" not in events


def charge_with(board, counts, reset):
    """The SoC at each tick of a charge that begins with the sensor's counter there."""
    sensor = board.wiring.ina228
    sensor.preset_charge(counts)
    board.run(4)
    board.wiring.demand_a = 1.5
    socs = [board.out.soc_ppm for _ in samples(board, 3)]
    if reset:
        sensor.reset()
    return socs + [board.out.soc_ppm for _ in samples(board, 3)]


@pytest.mark.parametrize("counts", [-9000 * 8000, -8000, 2**39 - 8000])  # 8,000 to the coulomb
def test_soc_takes_no_notice_as_the_charge_counter_passes_zero_overflows_or_is_reset(rig, counts):
    board = rig(boot_s=0)
    undisturbed = charge_with(rig(boot_s=0), 1_000_000, reset=False)
    # A second of this charge is 140 ppm.
    assert charge_with(board, counts, reset=True) == pytest.approx(undisturbed, abs=140)
    assert board.pack.charge_c > 8 and not board.tripped
