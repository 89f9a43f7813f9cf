"""The firmware on a simulated pack, behind a port that a test can unplug."""

import os
import time

from ubms_host.config.board import load_board
from ubms_host.device.link import Link
from ubms_host.device.ports import Port
from ubms_host.sim.pack import make_pack
from ubms_host.sim.serial_port import SerialPort
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.wiring import Wiring

SPEED = 5


def wire(name, overrides=None):
    board = load_board(name, overrides=overrides)
    return board, Wiring(board, make_pack(board, soc=0.7, soc_spread=0.06, seed=1))


def wait_until(condition, step=lambda: time.sleep(0.01)):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        step()


class Direct(Link):
    """With no port and no thread: the board runs a tick for each exchange."""

    def __init__(self, board):
        super().__init__(Port("simulated"))
        self._board = board

    def exchange(self, data=b""):
        self._board.write(data)
        self._board.run(0.1)
        return self._board.read()


class Bench:
    def __init__(self, folder):
        self.port = str(folder / "port")
        self.board = self._serial = None
        self._actions = []

    def plug_in(self, name=None, overrides=None):
        """A new board if it is named, or else the same one."""
        if name:
            self.close()
            self.board = VirtualBoard(*wire(name, overrides))
            self.board.run(0.5)
        self._serial = SerialPort(self.board, SPEED, self._act).__enter__()
        os.symlink(self._serial.name, self.port)
        return self

    def unplug(self):
        if self._serial:
            os.unlink(self.port)
            self._serial.__exit__()
            self._serial = None

    def close(self):
        self.unplug()
        if self.board:
            self.board.close()

    def do(self, action):
        """Change the simulated world between two of its steps."""
        self._actions.append(action)
        wait_until(lambda: not self._actions)

    def _act(self):
        if self._actions:
            self._actions[0]()
            self._actions.pop(0)
