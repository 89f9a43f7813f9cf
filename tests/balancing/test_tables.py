from typing import get_args

import pytest

from tests.balancing.rig import PAPER_RIG, make_config, ring_weights
from ubms.core.modes import LAWS, MODES
from ubms_host.config import balancing
from ubms_host.config.board import load_board
from ubms_host.errors import BadInput

CERTIFIED = {"consensus.gain_per_s": 0.08, "consensus.max_delay_s": 5, "consensus.weights": [[0, 1], [1, 0]]}


def test_the_host_and_the_firmware_number_the_laws_and_modes_alike():
    assert (get_args(balancing.Law), get_args(balancing.Mode)) == (LAWS, MODES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"flyback.max_duty": 0.75}, "flyback.max_duty.*saturate.*0.712 or less"),
        ({"flyback.min_duty": 0.7}, "min_duty.*must be below max_duty"),
        ({"flyback.gates": ["GP0"]}, "flyback.gates: 1 pins for 2 modules"),
        ({"flyback.gates": []}, "flyback.gates: 0 pins for 2 modules"),
        ({"flyback.enable_pin": ""}, "enable_pin is missing"),
        ({"flyback.magnetizing_uh": 1}, "flyback.magnetizing_uh.*units"),
        ({"flyback.law": "pid"}, "flyback.law.*'flow'"),
        ({"passive.bleed_ohm": 3.3}, "passive.max_module_w.*one resistor alone makes 5"),
        ({"estimate_s": 30}, r"certified for .* delay is 60.2 s.*--delay 60.2"),
        ({"consensus.gain_per_s": 5}, "unstable"),
        ({"consensus.weights": [[0, 1], [1]]}, "square"),
        ({"consensus.weights": [[0, -1], [1, 0]]}, r"weights\[1\]"),
        ({"consensus.weights": ring_weights(3), "consensus.gain_per_s": 0.001}, "3 rows for 2 modules"),
    ],
)
def test_a_board_that_would_be_unsafe_or_cannot_work_is_refused_with_the_mend(changes, words):
    with pytest.raises(BadInput, match=words):
        load_board("pico-6s", overrides=CERTIFIED | changes)


def test_the_consensus_law_needs_its_certificate():
    with pytest.raises(ValueError, match=r"ubms design BOARD --delay 2\.2"):
        balancing.check_consensus(balancing.Flyback(law="consensus", **PAPER_RIG), None, 100, 1)


def test_a_ring_too_long_for_the_kernels_is_refused():
    with pytest.raises(ValueError, match="at most 32 modules"):
        make_config(33, 3, flyback={})
