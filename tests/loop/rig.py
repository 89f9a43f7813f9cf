"""The whole firmware, drivers and loop, on a virtual board with a user at its console."""

import pytest

from ubms.core import faults
from ubms_host.config.board import load_board
from ubms_host.device.stream import START, Stream
from ubms_host.sim.pack import make_pack
from ubms_host.sim.virtual import VirtualBoard
from ubms_host.sim.wiring import Wiring

UNEVEN = [0.60, 0.60, 0.64, 0.57, 0.57, 0.57]


class Rig:
    def __init__(self, name="pico-6s", soc=0.6, overrides=None, uptime_s=0.0, boot_s=2):
        self.board = load_board(name, overrides=overrides)
        self.pack = make_pack(self.board, soc=soc)
        self.wiring = Wiring(self.board, self.pack)
        self.virtual = VirtualBoard(self.board, self.wiring, uptime_s=uptime_s)
        self.storage = self.virtual.storage
        self.run = self.virtual.run
        self.run(boot_s)

    @property
    def out(self):
        return self.virtual.app.state.outputs

    @property
    def tripped(self):
        return faults.tripped(self.out.fault_levels)

    def type(self, keys, seconds=0.5):
        self.virtual.write(keys)
        self.run(seconds)
        return self.virtual.read().decode()

    def ask(self, line):
        """The reply, without the echo and the prompt."""
        self.virtual.read()
        reply = self.type(line.encode() + b"\r")
        assert reply.startswith(line + "\r\n") and reply.endswith("ubms> "), reply
        return reply[len(line) + 2 : -len("ubms> ")].replace("\r\n", "\n").strip("\n")

    def reboot(self, seconds=2):
        self.virtual.power_cycle()
        self.run(seconds)

    def reflash(self, overrides):
        self.storage.files["ubms.cfg"] = load_board(self.board.name, overrides=overrides).compile()
        self.reboot()

    def start_recording(self):
        self.virtual.read()
        self.virtual.write(START)
        self._stream = Stream()

    def record(self, seconds):
        """The bytes that `ubms log` would write meanwhile."""
        written = b""
        end = self.virtual.now + seconds
        while self.virtual.now < end:
            self.run(0.01)
            frames, answer = self._stream.feed(self.virtual.read())
            self.virtual.write(answer)
            written += b"".join(frame.encode() for frame in frames)
        return written


@pytest.fixture
def rig():
    """Makes rigs, and at the end holds that none crashed unless the test took the crash from the list."""
    made = []

    def make(*arguments, **options):
        made.append(Rig(*arguments, **options))
        return made[-1]

    yield make
    for each in made:
        each.virtual.close()
    for each in made:
        assert not each.virtual.crashes
