import pytest

from ubms_host.sim.cells import Cell
from ubms_host.sim.chemistry import LFP, NMC
from ubms_host.sim.flyback import Flyback
from ubms_host.sim.pack import Circuit, Pack

STAIRS = (3.75, 3.70, 3.65, 3.60, 3.58, 3.50)
# Mean cell currents in mA, from a switched ngspice model of the paper's rig with only resistive loss.
NGSPICE = [
    ((3.70,) * 6, (0.7, 0.1), (-29.6, -29.6, -29.6, 29.4, 29.4, 29.4)),
    (STAIRS, (0.7, 0.1), (-535.7, -29.6, 476.4, 13.6, 22.1, 56.2)),
    (STAIRS, (0.5, 0.3), (-326.7, -10.3, 306.1, -105.1, -47.2, 184.2)),
    ((3.30, 3.20, 3.10, 3.00, 2.95, 2.90), (0.6, 0.2), (-837.3, -17.4, 802.5, -54.8, 18.7, 92.3)),
]


def rig(socs, modules=2, chemistry=NMC, efficiency=0.85):
    return Pack(
        chemistry, [Cell(3.8, soc) for soc in socs], Circuit(modules, flyback=Flyback(efficiency=efficiency))
    )


@pytest.mark.parametrize(("volts", "duties", "milliamps"), NGSPICE)
def test_currents_match_a_switched_circuit_within_a_milliamp(volts, duties, milliamps):
    currents = Flyback(efficiency=1).currents(duties, volts)
    assert [1000 * amps for amps in currents] == pytest.approx(milliamps, abs=1)


@pytest.mark.parametrize(("volts", "duties", "milliamps"), NGSPICE)
def test_the_pack_moves_charge_at_the_switched_circuits_currents(volts, duties, milliamps):
    pack = rig([0.5] * 6, efficiency=1)
    pack.state.emf_v[:] = volts
    pack.duty = list(duties)
    pack.advance(0.001)
    moved = [(pack.soc(cell) - 0.5) * 3.8 * 3600 / 0.001 * 1000 for cell in range(6)]
    assert moved == pytest.approx(milliamps, abs=1)


def test_energy_goes_one_way_round_the_ring_and_loses_the_stated_share():
    pack = rig([0.5] * 9, modules=3, efficiency=0.8)
    pack.duty = [0, 0, 0.7]
    pack.advance(600)
    first, second, third = (pack.soc(cell) - 0.5 for cell in (0, 3, 6))
    assert second == 0
    assert first / -third == pytest.approx(0.8, abs=0.01)
    sent_wh = (3.747 * 0.7) ** 2 * 1e-4 / 2e-3 / 6
    assert pack.energy.moved_wh == pytest.approx(0.8 * sent_wh, rel=0.01)
    assert pack.energy.lost_wh == pytest.approx(0.2 * sent_wh, rel=0.01)


@pytest.mark.parametrize(("chemistry", "socs"), [(NMC, [0.45, 0.5, 0.55]), (LFP, [0.005, 0.02, 0.06])])
def test_minute_steps_end_where_short_steps_do(chemistry, socs):
    ends = []
    for step_s in (0.5, 60):
        pack = rig(socs, modules=1, chemistry=chemistry)
        pack.duty = [0.6]
        for _ in range(round(1200 / step_s)):
            pack.advance(step_s)
        ends.append(pack.live_socs())
    assert ends[1] == pytest.approx(ends[0], abs=5e-4)
    assert max(ends[1]) - min(ends[1]) < 0.6 * (socs[2] - socs[0])


def test_a_duty_that_leaves_no_time_to_reset_the_core_is_counted():
    pack = rig([0.5] * 6)
    pack.duty = [0.74, 0]
    pack.advance(1)
    assert pack.unreset_s == 0
    pack.duty = [0.76, 0]
    pack.advance(1)
    assert pack.unreset_s == 1
