"""The PWM driver: the last guard between the core's duties and a transformer."""

from array import array

import pytest

from tests.loop.rig import UNEVEN
from ubms.drivers.pwm import Gates


class Gate:
    def __init__(self):
        self.duty = 0
        self.released = False

    def drive(self, duty):
        self.duty = duty

    def release(self):
        self.duty, self.released = 0, True


def two_gates(max_duty=7000):
    pins, levels = [Gate(), Gate()], []
    return Gates(pins, levels.append, max_duty), pins, levels


@pytest.mark.parametrize(("max_duty", "bound"), [(7000, 7000), (10_000, 9000)])
def test_a_duty_is_clamped_whatever_the_core_or_the_configuration_asks(max_duty, bound):
    gates, pins, _ = two_gates(max_duty)
    gates.drive(array("H", [65_535, 3000]))
    assert [pin.duty for pin in pins] == [bound, 3000]


def test_the_enable_toggles_only_while_a_gate_switches():
    gates, _, levels = two_gates()
    for duty in (0, 0, 3000, 3000, 3000, 0, 0):
        gates.drive(array("H", [0, duty]))
    assert levels == [0, 0, 1, 0, 1, 0, 0]


def test_a_pause_zeroes_every_duty_and_a_stop_leaves_every_pin_low():
    gates, pins, levels = two_gates()
    gates.drive(array("H", [5000, 5000]))
    gates.pause()
    assert [pin.duty for pin in pins] == [0, 0] and levels == [1]
    gates.stop()
    assert all(pin.released for pin in pins) and levels == [1, 0]


def test_no_gate_switches_while_the_cells_are_converted(rig):
    board = rig(soc=UNEVEN, boot_s=6)
    wiring, seen = board.wiring, set()
    wiring.chain.on_command = lambda command: seen.add((command.name, any(wiring.gates.duties())))
    board.run(1)
    assert any(switching for _, switching in seen)
    assert ("ADCV", False) in seen and ("ADCV", True) not in seen
