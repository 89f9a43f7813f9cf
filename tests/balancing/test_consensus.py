from array import array

import numpy as np
import pytest

from tests.balancing.rig import Rig, by_module, make_config, ring_weights
from ubms.core.consensus import agree
from ubms_host.sim.scenario import load_scenario

DIRECTED = [[0, 0.46, 0, 0.54], [0.4, 0, 0.6, 0], [0, 0, 0, 1], [0.31, 0.31, 0.38, 0]]


@pytest.mark.parametrize("weights", [ring_weights(4), DIRECTED])
def test_the_links_give_each_module_the_net_flow_that_the_law_asks_for(weights):
    socs = np.array([612_000, 598_000, 587_000, 603_000])
    table = {"gain_per_s": 0.002, "max_delay_s": 60, "weights": weights}
    links = make_config(4, 3, flyback={}, consensus=table).table("consensus.links")
    flows = array("i", [0] * 4)
    agree(flows, array("i", socs), 4, links, len(links))

    graph = np.array(weights)
    outflow = (np.eye(4) + np.diag(graph.sum(axis=1)) - graph) @ (socs - socs.mean())
    assert np.array(flows) - np.roll(flows, 1) == pytest.approx(outflow - outflow.mean(), abs=25)
    assert min(flows) == 0


def test_unsaturated_the_disagreement_fades_at_the_designed_rate():
    # Two modules joined with weight 1 have the one mode 1 + 2.
    gain_per_s = 1e-5
    rig = Rig(
        by_module([0.61, 0.59]),
        2,
        flyback={"law": "consensus", "efficiency": 1},
        consensus={"gain_per_s": gain_per_s, "max_delay_s": 60, "weights": ring_weights(2)},
    ).run(8)
    assert -np.log(rig.pack.spread() / 0.02) / rig.pack.time_s == pytest.approx(3 * gain_per_s, rel=0.06)


@pytest.mark.parametrize("varying", [False, True], ids=["steady delay", "varying delay"])
@pytest.mark.parametrize(("times_the_gain", "stable"), [(1, True), (10, False)])
def test_on_the_linear_ring_the_certified_gain_is_stable_and_ten_times_it_is_not(
    times_the_gain, stable, varying
):
    board = load_scenario("ring-14").board
    links = board.config().table("consensus.links")
    gain_per_s, delay_s = times_the_gain * board.consensus.gain_per_s, round(board.consensus.max_delay_s)
    flows = array("i", [0] * 14)
    history = [np.random.default_rng(0).uniform(495_000, 505_000, 14)]
    for second in range(4000):
        late = second % (delay_s + 1) if varying else delay_s
        agree(flows, array("i", history[max(second - late, 0)].round().astype(int)), 14, links, len(links))
        history.append(history[-1] - gain_per_s * (np.array(flows) - np.roll(flows, 1)))
        if np.ptp(history[-1]) > 100_000:
            break
    assert np.ptp(history[-1]) < 100 if stable else np.ptp(history[-1]) > 100_000
