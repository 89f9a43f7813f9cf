"""A shipped board's hardware round a pack, and the check that a recording replays exactly."""

from itertools import pairwise

from ubms_host.config.board import load_board
from ubms_host.replay.opening import open_replay
from ubms_host.sim.pack import make_pack
from ubms_host.sim.wiring import Wiring

UNBALANCED = [0.72, 0.60, 0.60, 0.54, 0.54, 0.54]  # cell 1 must be bled, and module 1 must give to module 2


def wired(name="pico-6s", soc=None, noise_v=0.0, **overrides):
    board = load_board(name, overrides={key.replace("__", "."): value for key, value in overrides.items()})
    if soc is None:
        soc = UNBALANCED if board.pack.cells == 6 else [0.7] + [0.6] * (board.pack.cells - 1)
    return board, Wiring(board, make_pack(board, soc=soc), noise_v)


def replayed(recording, folder):
    path = folder / "recording.ubms"
    path.write_bytes(recording)
    return open_replay(path).run()


def assert_replays_exactly(recording, folder, ticks, snapshots=0):
    replay = replayed(recording, folder)
    assert replay.difference is None, replay.difference
    assert replay.exact
    assert replay.ticks >= ticks
    assert replay.snapshots >= snapshots
    assert not replay.gaps.count


def longest_gap_s(times):
    return max(later - earlier for earlier, later in pairwise(times))
