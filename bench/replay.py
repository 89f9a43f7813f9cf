"""How fast the host replays a 168-cell recording, and whether its memory grows with a recording's length."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ubms_host import open_replay
from ubms_host.config.board import Board, load_board
from ubms_host.sim.direct import DirectBoard
from ubms_host.sim.pack import make_pack

SECONDS = 180
LOAD_C = (-0.5, -0.1, 0.4, 0.2)  # a second each, so that the resistance has steps to learn from
_PEAK_MEMORY = (
    "import resource, sys, ubms_host; ubms_host.open_replay(sys.argv[1]).run();"
    "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
)


def record(path: Path, board: Board, seconds: int) -> Path:
    with path.open("wb") as file:
        direct = DirectBoard(board, make_pack(board, soc=0.7, soc_spread=0.04), record=file.write)
        for time_ms in range(0, 1000 * seconds, board.tick_ms):
            direct.tick(LOAD_C[time_ms // 1000 % len(LOAD_C)] * board.profile.capacity_ah)
    return path


def times_real_time(path: Path) -> float:
    began = time.process_time()
    replay = open_replay(path).run()
    if replay.difference or not replay.exact:
        raise RuntimeError(f"the replay is not exact: {replay.difference}")
    return replay.end_s / (time.process_time() - began)


def measure() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        path = record(Path(folder, "168.ubms"), load_board("pico-168s"), SECONDS)
        speed = max(times_real_time(path) for _ in range(3))
        slow = load_board("pico-6s", overrides={"tick_ms": 1000, "consensus": None})
        paths = [record(Path(folder, f"{hours}.ubms"), slow, 3600 * hours) for hours in (1, 10)]
        one, ten = (
            int(subprocess.check_output([sys.executable, "-c", _PEAK_MEMORY, path])) for path in paths
        )
    return {"replay_x_realtime_168": round(speed, 1), "replay_memory_10h_vs_1h": round(ten / one, 3)}


if __name__ == "__main__":
    print(measure())
