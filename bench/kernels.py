"""Each kernel's cycles in a 168-cell pack's busiest tick, on the bare Cortex-M0+. It needs no Pico image.

The core runs on a simulated pack, and every kernel call that it makes is repeated as ARM code.
"""

from collections import Counter

from tests.runtimes.proof import Proof
from ubms_host.config.board import load_board
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack

WARM_UP_S = 20
CURRENTS_A = (-20, 5, 0, 0)  # one for each period of the estimator
# The filter's whole update: the cell's parameters, the model's prediction, the gain and the correction
SOC_MODULES = ("cell_terms", "cell_model", "soc")

# What the bare core cannot see, as the emulated Pico takes it: the call itself, and a division in the runtime
CALL_CYCLES = 720
DIVISION_CYCLES = 45


def tick_cycles(direct: DirectBoard, current_a: float) -> Counter[str]:
    with Proof().recording() as proof:
        direct.tick(current_a)
    proof.replay_on_cortex_m0()
    return Counter(
        {
            name: sum(calls) + CALL_CYCLES * len(calls) + DIVISION_CYCLES * sum(proof.divisions[name])
            for name, calls in proof.cycles.items()
        }
    )


def measure() -> dict[str, float]:
    board = load_board("pico-168s")
    direct = DirectBoard(board, make_pack(board, soc=0.8, soc_spread=0.03))
    for _ in range(WARM_UP_S * 1000 // board.tick_ms):
        direct.tick(0)

    ticks_each = board.estimate_s * 1000 // board.tick_ms
    periods = [[tick_cycles(direct, current_a) for _ in range(ticks_each)] for current_a in CURRENTS_A]
    ticks = [tick for period in periods for tick in period]
    names = sorted(set().union(*ticks))
    soc_names = [name for name in names if name.split(".")[0] in SOC_MODULES]
    if missing := set(SOC_MODULES) - {name.split(".")[0] for name in soc_names}:
        raise LookupError(f"no kernel of {missing} ran. Bring SOC_MODULES in line with the estimator")
    filter_cycles = max(sum(tick[name] for tick in period for name in soc_names) for period in periods)
    return {
        "soc_kernel_cycles_per_cell": round(filter_cycles / board.pack.cells),
        "kernel_cycles_worst_tick_168": max(tick.total() for tick in ticks),
    } | {f"kernel_{name.replace('.', '_')}_cycles_168": max(tick[name] for tick in ticks) for name in names}


if __name__ == "__main__":
    for key, value in measure().items():
        print(f"{key:48} {value:>9,}")
