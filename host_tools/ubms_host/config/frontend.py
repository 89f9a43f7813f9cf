"""The `[monitor]` and `[current]` tables of a board file: the cell monitors and the current sensor."""

from math import ceil, floor, log, log2
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, field_validator, model_validator

from ubms.drivers.ltc681x_results import OFFSET_BIAS
from ubms.sample import MAX_CURRENT_MA, ZERO_C_DK
from ubms_host.config.files import Section, Tables
from ubms_host.config.monitor_chips import (
    ANALOGUE_SUPPLY_100UV,
    CHIPS,
    DIGITAL_SUPPLY_100UV,
    MODES,
    AdcMode,
    Chip,
    ChipName,
    config_block,
)
from ubms_host.config.pack import Pack
from ubms_host.config.units import to_100uv, to_dk, to_milli

if TYPE_CHECKING:
    from ubms_host.config.profile import Profile

MAX_DEVICES = 16
DIE_RELEASE_C = 5
THERMISTOR_STEPS = 128
THERMISTOR_RANGE_C = (-55, 150)  # beyond this a sensor is taken to be open or shorted

Gpios = tuple[tuple[StrictInt, ...], ...]


class Thermistor(Section):
    """An NTC from a GPIO to V-, under a fixed resistor from VREF2."""

    r25_ohm: float = Field(default=10_000, ge=100, le=1e6)
    beta_k: float = Field(default=3435, ge=1000, le=6000)
    series_ohm: float = Field(default=10_000, ge=100, le=1e6)

    @model_validator(mode="after")
    def _spans_a_cells_temperatures(self) -> Self:
        read = [temp_dk for temp_dk in self.table() if temp_dk]
        if not read or min(read) > to_dk(-20) or max(read) < to_dk(80):
            raise ValueError("this divider cannot read -20 to 80 C. Bring series_ohm nearer to r25_ohm")
        return self

    def table(self) -> list[int]:
        """The temperature at evenly spaced fractions of VREF2, and 0 where none is believable."""
        coldest_k, hottest_k = (celsius + 273.15 for celsius in THERMISTOR_RANGE_C)
        table = [0] * (THERMISTOR_STEPS + 1)
        for step in range(1, THERMISTOR_STEPS):
            ohm = self.series_ohm * step / (THERMISTOR_STEPS - step)
            per_k = 1 / 298.15 + log(ohm / self.r25_ohm) / self.beta_k
            if 1 / hottest_k <= per_k <= 1 / coldest_k:
                table[step] = to_dk(1 / per_k - 273.15)
        return table


class Monitor(Section):
    """A daisy chain of LTC681x. Device 1 is nearest the MCU and holds the lowest cells."""

    chip: ChipName
    channels: tuple[StrictInt, ...] = Field(min_length=1, max_length=MAX_DEVICES)  # bit 0 is channel 1
    spi: int = Field(ge=0, le=6)
    sck: str
    mosi: str
    miso: str
    cs: str
    mode: Literal[0, 1, 2, 3] = 3  # behind an LTC6820, as its POL and PHA pins are strapped
    baud: int = Field(default=1_000_000, ge=100_000, le=1_000_000)
    adc_mode: AdcMode = "7kHz"
    settle_ms: float = Field(default=6, ge=1, le=200)  # from bleeders off to the cells' conversion
    filter_nf: float = Field(default=10, gt=0, le=1000)  # on each cell input
    thermistors: Gpios  # one list of GPIOs for every device, or a list for each
    thermistor_modules: tuple[StrictInt, ...] = ()  # the module of each, where they are not evenly spread
    thermistor: Thermistor = Thermistor()
    fans: Gpios = ((),)  # laid out as `thermistors`; the first is module 1's. Active low.
    offsets_mv: tuple[Annotated[float, Field(ge=-50, le=50)], ...] = ()  # added to each cell's reading
    die_max_c: float = Field(default=110, ge=50, le=125)
    sum_tolerance_pct: float = Field(default=2, ge=1, le=10)
    diagnostic_s: float = Field(default=1, ge=0.1, le=10)  # between slices of the diagnostics

    @field_validator("thermistors", "fans", mode="before")
    @classmethod
    def _one_list_serves_every_device(cls, gpios: Any) -> Any:
        flat = isinstance(gpios, list | tuple) and not any(isinstance(item, list | tuple) for item in gpios)
        return (gpios,) if flat else gpios

    @model_validator(mode="after")
    def _fits_the_chip(self) -> Self:
        for device, mask in enumerate(self.channels, 1):
            if not 0 < mask < 1 << self.facts.channels or not mask & 1:
                raise ValueError(
                    f"channels[{device}] is {mask:#x}. Give a mask of the {self.chip}'s "
                    f"{self.facts.channels} channels with channel 1 (bit 0) in use, such as 0x3F for six"
                )
        if self.chip == "LTC6804" and self.adc_mode in ("1kHz", "422Hz"):
            raise ValueError(f'the LTC6804 has no adc_mode "{self.adc_mode}". Use "2kHz"')
        for key, lists in (("thermistors", self.thermistors), ("fans", self.fans)):
            if len(lists) not in (1, self.devices):
                raise ValueError(
                    f"{key} has {len(lists)} lists. Give one, or one for each of the {self.devices} devices"
                )
        taken = self.sensor_gpios + self.fan_gpios
        for device, gpio in taken:
            if not 1 <= gpio <= self.facts.gpios:
                raise ValueError(
                    f"the {self.chip} has no GPIO{gpio}. Keep thermistors and fans to 1 to {self.facts.gpios}"
                )
            if taken.count((device, gpio)) > 1:
                raise ValueError(
                    f"GPIO{gpio} of device {device + 1} is in thermistors and fans twice. Give each its own"
                )
        if not self.sensor_gpios:
            raise ValueError("thermistors is empty. Cells need a temperature: name a GPIO, such as [1]")
        return self

    @property
    def facts(self) -> Chip:
        return CHIPS[self.chip]

    @property
    def devices(self) -> int:
        return len(self.channels)

    @property
    def cell_channels(self) -> list[tuple[int, int]]:
        """Each cell's device, from 0, and channel, from 1."""
        return [
            (device, bit + 1)
            for device, mask in enumerate(self.channels)
            for bit in range(mask.bit_length())
            if mask >> bit & 1
        ]

    @property
    def sensor_gpios(self) -> list[tuple[int, int]]:
        """Each thermistor's device, from 0, and GPIO, from 1."""
        return self._places(self.thermistors)

    @property
    def fan_gpios(self) -> list[tuple[int, int]]:
        """The device, from 0, and GPIO, from 1, of each module's fan."""
        return self._places(self.fans)

    def _places(self, lists: Gpios) -> list[tuple[int, int]]:
        each = lists * self.devices if len(lists) == 1 else lists
        return [(device, gpio) for device, gpios in enumerate(each) for gpio in gpios]

    def sensor_modules(self, pack: Pack) -> list[int]:
        """Each thermistor's module, from 0. Unless told, a device's are spread evenly along its cells."""
        self._check_against(pack)
        if self.thermistor_modules:
            return [module - 1 for module in self.thermistor_modules]
        modules = []
        first_cell = 0
        for device, mask in enumerate(self.channels):
            count = sum(owner == device for owner, _ in self.sensor_gpios)
            for sensor in range(count):
                cell = first_cell + (2 * sensor + 1) * mask.bit_count() // (2 * count)
                modules.append(cell // pack.cells_per_module)
            first_cell += mask.bit_count()
        return modules

    @property
    def quiet_ms(self) -> int:
        """About how long the bleeders are off in each tick."""
        converting_us = self.facts.cells_us(self.adc_mode) + self.facts.status_us(self._check_mode)
        settling_us = max(to_milli(self.settle_ms), self._filled_us)
        frames = self.facts.channels // 3 + (3 if self.facts.gpios == 5 else 5)
        return ceil((settling_us + converting_us + frames * self._frame_us) / 1000)

    @property
    def busy_ms(self) -> int:
        """About how long the front end takes in a tick with its longest diagnostic."""
        pulling_us = 2 * self._open_wire_runs * self.facts.cells_us(self._check_mode)
        frames = 2 * (self.facts.channels // 3) + (10 if self.facts.gpios == 5 else 15)
        commands_us = (8 + 2 * self._open_wire_runs) * 4 * 8_000_000 // self.baud
        return self.quiet_ms + ceil((pulling_us + frames * self._frame_us + commands_us) / 1000)

    @property
    def _frame_us(self) -> int:
        return (4 + 8 * self.devices) * 8_000_000 // self.baud

    @property
    def _filled_us(self) -> int:
        """The least time that the driver has other work for, while the cells' inputs settle.

        It reads the configuration back, converts the GPIOs and reads at least two groups of them.
        """
        return self.facts.aux_us(self._check_mode) + 3 * self._frame_us

    @property
    def _check_mode(self) -> AdcMode:
        """All but the cells' own conversion is made with MD = 2, and ADCOPT decides which mode that is."""
        return "3kHz" if MODES[self.adc_mode][1] else "7kHz"

    @property
    def _open_wire_runs(self) -> int:
        return 1 + ceil(self.filter_nf / 10)

    def pins(self) -> dict[str, str]:
        return {f"monitor.{key}": getattr(self, key) for key in ("sck", "mosi", "miso", "cs")}

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        self._check_against(pack)
        chip, ratings = self.facts, profile.ratings
        fewest = min(mask.bit_count() for mask in self.channels)
        if fewest * ratings.empty_v < chip.min_supply_v:
            raise ValueError(
                f"monitor.channels: {fewest} empty cells give {fewest * ratings.empty_v:.1f} V, and the "
                f"{self.chip} needs {chip.min_supply_v} V. Put at least "
                f"{ceil(chip.min_supply_v / ratings.empty_v)} cells on each device"
            )
        md, adcopt = MODES[self.adc_mode]
        values: Tables = {
            "chip": self.chip,
            "spi": self.spi,
            "mode": self.mode,
            "baud": self.baud,
            "channels": list(self.channels),
            "chip_channels": chip.channels,
            "overlaps": chip.overlaps,
            "md": md,
            "adcopt": adcopt,
            "config_a": config_block(ratings.min_v, ratings.max_v, adcopt),
            "times_us": [
                chip.cells_us(self.adc_mode),
                chip.cells_us(self._check_mode),
                chip.aux_us(self._check_mode),
                chip.status_us(self._check_mode),
                max(to_milli(self.settle_ms) - self._filled_us, 0),
            ],
            "open_wire_runs": self._open_wire_runs,
            "diagnostic_ms": to_milli(self.diagnostic_s),
            # In the order of the slots in ubms.drivers.ltc681x_results
            "limits": [
                chip.sum_100uv,
                round(self.sum_tolerance_pct / 100 * 1024),
                round((self.die_max_c + chip.die_zero_c) * chip.die_counts_per_k),
                round((self.die_max_c - DIE_RELEASE_C + chip.die_zero_c) * chip.die_counts_per_k),
                *chip.reference_100uv,
                *ANALOGUE_SUPPLY_100UV,
                *DIGITAL_SUPPLY_100UV,
            ],
            "die": [chip.die_counts_per_k, ZERO_C_DK - 10 * chip.die_zero_c],
            "biased_offsets": [to_100uv(offset_mv / 1000) + OFFSET_BIAS for offset_mv in self.offsets_mv],
            "sensor_device": [device for device, _ in self.sensor_gpios],
            "sensor_gpio": [gpio for _, gpio in self.sensor_gpios],
            "thermistor_dk": self.thermistor.table(),
            "outputs": self._outputs(),
        }
        return {f"monitor.{key}": value for key, value in values.items()} | self.pins()

    def _outputs(self) -> list[int]:
        """The table that ubms.drivers.ltc681x_config calls `wiring`."""
        table = [self.devices, int(self.facts.channels > 12)]
        for device, mask in enumerate(self.channels):
            fan_bits = [1 << gpio - 1 for owner, gpio in self.fan_gpios if owner == device]
            table += [mask, len(fan_bits), *fan_bits]
        return table

    def _check_against(self, pack: Pack) -> None:
        cells, sensors, fans = len(self.cell_channels), len(self.sensor_gpios), len(self.fan_gpios)
        if cells != pack.cells:
            raise ValueError(
                f"monitor.channels: the masks hold {cells} cells and the pack has {pack.cells}. "
                "Set one bit for each cell"
            )
        if len(self.offsets_mv) not in (0, cells):
            raise ValueError(
                f"monitor.offsets_mv: {len(self.offsets_mv)} offsets. Give one for each of the {cells} cells"
            )
        if fans not in (0, pack.modules):
            raise ValueError(f"monitor.fans: {fans} fans. Give one for each of the {pack.modules} modules")
        modules = self.thermistor_modules
        if len(modules) not in (0, sensors) or not all(1 <= module <= pack.modules for module in modules):
            raise ValueError(
                f"monitor.thermistor_modules: give a module from 1 to {pack.modules} "
                f"for each of the {sensors} thermistors"
            )


class Current(Section):
    """An INA228 across a shunt. Its VBUS input may watch the load's side of the contactors."""

    i2c: int = Field(ge=0, le=4)
    sda: str
    scl: str
    address: int = Field(default=0x40, ge=0x40, le=0x4F)
    shunt_mohm: float = Field(ge=0.01, le=1000)
    invert: bool = False  # true where charging makes IN+ lower than IN-
    offset_ma: int = Field(default=0, ge=-5000, le=5000)  # added to each reading
    load_divider: float | None = Field(default=None, ge=1, le=100)  # load volts for each volt at VBUS

    def pins(self) -> dict[str, str]:
        return {"current.sda": self.sda, "current.scl": self.scl}

    def tables(self, pack: Pack, profile: "Profile") -> Tables:
        ratings = profile.ratings
        rated_a = max(ratings.max_charge_a, ratings.max_discharge_a)
        # A reading clips at the end of its range, so the range must end above any overcurrent limit.
        if 1.1 * rated_a * self.shunt_mohm > 163.84:
            raise ValueError(
                f"current.shunt_mohm: the cells' rated {rated_a:g} A would be beyond the INA228's range. "
                f"Use a shunt under {163.84 / 1.1 / rated_a:.3g} milliohm"
            )
        if to_milli(1.1 * rated_a) > MAX_CURRENT_MA:
            raise ValueError(
                f"pack.parallel: the cells' rated {rated_a:g} A is too near the {MAX_CURRENT_MA // 1000} A "
                "that ubms can measure. Use fewer cells in parallel"
            )
        full_v = pack.cells * ratings.max_v
        if self.load_divider and full_v / self.load_divider > 85:
            raise ValueError(
                f"current.load_divider: a full pack would put {full_v / self.load_divider:.0f} V on VBUS, "
                f"which takes 85 V. Use a divider of {ceil(full_v / 85)} or more"
            )
        narrow = 1.5 * rated_a * self.shunt_mohm <= 40.96
        # One count is 2^shift mA, chosen to put SHUNT_CAL above its reset value of 4096: then a reset
        # shows, CURRENT cannot overflow, and rounding costs 0.012 % at most.
        calibration_at_1ma = 13107.2 * self.shunt_mohm * (4 if narrow else 1)
        shift = floor(log2(8194 / calibration_at_1ma))
        values: Tables = {
            "i2c": self.i2c,
            "address": self.address,
            "narrow": int(narrow),
            # In the order of the slots in ubms.drivers.ina228
            "settings": [
                -1 if self.invert else 1,
                max(shift, 0),
                max(-shift, 0),
                self.offset_ma,
                round((self.load_divider or 0) * 256),
                0x10 if narrow else 0,
                round(calibration_at_1ma * 2**shift),
                MAX_CURRENT_MA,
                min(1 << 19, MAX_CURRENT_MA >> max(shift, 0)) // 900,  # full scale, and a tenth to spare
            ],
        }
        return {f"current.{key}": value for key, value in values.items()} | self.pins()
