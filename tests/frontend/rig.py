"""The real drivers on modelled chips and a resistor ladder, with no core and no loop."""

from types import SimpleNamespace

from ubms.config import Config
from ubms.drivers.frontend import FrontEnd
from ubms.sample import Sample
from ubms_host.config.frontend import Monitor
from ubms_host.config.pack import Pack
from ubms_host.sim.chips.ladder import Ladder

CHIPS = {"LTC6804": 0xFFF, "LTC6811": 0xFFF, "LTC6812": 0x7FFF, "LTC6813": 0x3FFFF}
PINS = {"spi": 0, "sck": "GP18", "mosi": "GP19", "miso": "GP16", "cs": "GP17"}
ROUND_TICKS = 105  # every test has had its turn


def profile(**ratings):
    usual = {"min_v": 2.8, "empty_v": 3.0, "max_v": 4.2, "max_charge_a": 4, "max_discharge_a": 20}
    return SimpleNamespace(ratings=SimpleNamespace(**usual | ratings))


def monitor(chip="LTC6811", masks=(0xFFF,), **keys):
    return Monitor(**{"chip": chip, "channels": masks, "thermistors": [1, 2]} | PINS | keys)


def pack(cells, modules=1):
    return Pack(cell="any", modules=modules, cells_per_module=cells // modules)


class Rig(Ladder):
    """Cell k starts at 3.6 V plus k mV, so that a reading in the wrong place shows."""

    def __init__(self, chip="LTC6811", masks=None, devices=3, uptime_s=0.0, start=True, **keys):
        masks = masks or [CHIPS[chip]] * devices
        super().__init__(chip, masks, uptime_s=uptime_s)
        self.monitor = monitor(chip, masks, **keys)
        cells = len(self.cell_v)
        self.cell_v[:] = [3.6 + cell / 1000 for cell in range(cells)]
        modules = len(self.monitor.fan_gpios) or 1
        self.config = Config(self.monitor.tables(pack(cells, modules), profile()))
        self.sample = Sample(cells, len(self.monitor.sensor_gpios))
        self.bleed, self.fan = bytearray(cells), bytearray(modules)
        self.reset_mcu()
        if start:
            self.frontend.start(self.sample)

    def reset_mcu(self):
        self.frontend = FrontEnd(self.config, self.spi, self.cs, self.time)

    def tick(self, count=1):
        """Returns the last tick's faults. `took_ms` is how long it was busy."""
        for _ in range(count):
            self.clock.spend(0.1 - self.clock.now % 0.1)
            began = self.clock.now
            self.sample.elapsed_ms = 100
            self.frontend.measure(self.sample)
            self.frontend.actuate(self.bleed, self.fan)
            self.frontend.diagnose()
            self.took_ms = (self.clock.now - began) * 1000
        return self.sample.monitor_faults

    def until(self, done, ticks=ROUND_TICKS):
        """The number of ticks until `done(faults)`."""
        for count in range(1, ticks + 1):
            if done(self.tick()):
                return count
        raise AssertionError(f"not within {ticks} ticks; the faults are {self.sample.monitor_faults:#x}")

    @property
    def read_v(self):
        return [None if code == 0xFFFF else code / 10_000 for code in self.sample.cell_100uv]

    def reads_true(self, within_v=0.00011):
        pairs = zip(self.read_v, self.cell_v, strict=True)
        return all(read is not None and abs(read - true) <= within_v for read, true in pairs)

    def drift(self):
        """Move every cell a little, so that an old reading is a wrong one."""
        self.cell_v[:] = [volts + 0.0005 for volts in self.cell_v]
