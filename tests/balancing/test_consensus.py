from array import array

import numpy as np
import pytest

from tests.balancing.rig import Rig, by_module, make_config, ring_weights
from ubms.core.consensus import agree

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
