"""Proves a board with its outputs off: its arithmetic, its chips, its speed and its memory."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from ubms import VERSION, sample
from ubms import config as compiled
from ubms.core import faults
from ubms.selftest import checksums, read_once
from ubms_host.config.units import from_dk
from ubms_host.device.link import Link
from ubms_host.device.maintenance import await_firmware, maintenance
from ubms_host.device.repl import Files, Repl
from ubms_host.errors import UbmsError
from ubms_host.wording import printable

LEAST_FREE_KB = 40  # for the console's commands and a save

_MENDS = (
    (sample.LINK, faults.MONITOR_LINK, "Check its supply, and the SPI or isoSPI wiring up to it."),
    (sample.OPEN_WIRE, faults.OPEN_WIRE, "Check that wire, its connector and its fuse."),
    (sample.SUPPLY, faults.MONITOR_SUPPLY, "Check VREG, and the load on VREF2."),
    (
        sample.SELF_TEST,
        faults.MONITOR_SELF_TEST,
        "Check that monitor.chip names the fitted chip; else replace it.",
    ),
    (sample.DIE_HOT, faults.MONITOR_HOT, "Look for a short near it."),
    (sample.CONFIG_LOST, faults.MONITOR_CONFIG, "Check its supply, and that DTEN is tied low."),
    (sample.SUM_OF_CELLS, faults.MONITOR_SUM, "Check that monitor.channels matches the wiring."),
)


@dataclass(frozen=True)
class Check:
    name: str
    passed: bool
    words: str


@dataclass(frozen=True)
class Measured:
    """What the board found, as `ubms.selftest` returns it."""

    config: compiled.Config
    sums: dict[str, int]
    deciding_us: int
    survey: dict[str, Any]


def selftest(link: Link, force: bool, progress: Callable[[float], None]) -> tuple[str, list[Check]]:
    """The board's name, and the checks."""
    with maintenance(link, force) as repl:
        progress(0.1)
        measured = _measure(repl, progress)
    checks = list(judge(measured))
    try:
        checks.append(Check("restart", True, f"ubms {await_firmware(link).version} is running again"))
        checks.append(judge_memory(link.ask("status")))
    except UbmsError as error:
        checks.append(Check("restart", False, str(error)))
    return printable(measured.config.text("name")), checks


def _measure(repl: Repl, progress: Callable[[float], None]) -> Measured:
    files = Files(repl)
    if compiled.FILE not in files.names():
        raise UbmsError("ubms is not on this board, or not all of it. Run ubms flash first.")
    try:
        config = compiled.decode(files.read(compiled.FILE))
    except compiled.ConfigError as error:
        raise UbmsError(f"on the board, {error}. Run ubms flash.") from error
    version = repl.value("__import__('ubms').VERSION")
    if version != VERSION:
        raise UbmsError(
            f"the board has ubms {printable(version)}, and this is {VERSION}. Run ubms flash first."
        )
    repl.run(
        "import time\nfrom ubms import config, selftest\n"
        f"with open({compiled.FILE!r}, 'rb') as file:\n    settings = config.decode(file.read())"
    )
    progress(0.25)
    survey = repl.value("selftest.survey(settings, time)")
    progress(0.5)
    sums, deciding_us = repl.value("selftest.checksums(settings, time)")
    progress(0.9)
    return Measured(config, sums, deciding_us, survey)


def judge(measured: Measured) -> Iterator[Check]:
    found = measured.survey["sample"]
    yield _kernels(measured)
    yield _monitors(found, len(measured.config.table("monitor.channels")))
    yield _readings("cells", found["cell_100uv"], lambda reading: f"{reading / 1e4:.4f} V")
    yield _readings("sensors", found["temp_dk"], lambda reading: f"{from_dk(reading):.1f} C")
    if found["flags"] & sample.CURRENT_FAILED:
        yield Check(
            "current",
            False,
            "the INA228 gives no reading. Check SDA, SCL, their pull-ups and current.address.",
        )
    else:
        yield Check("current", True, f"{found['current_ma'] / 1000:+z.3f} A with the switches open")

    tick_ms = measured.config["tick_ms"]
    reading_ms, deciding_ms = measured.survey["reading_us"] / 1000, measured.deciding_us / 1000
    total_ms = reading_ms + deciding_ms
    fits = total_ms < tick_ms
    words = f"{total_ms:.1f} of {tick_ms} ms: {reading_ms:.1f} to read, {deciding_ms:.1f} to decide"
    yield Check("tick", fits, words + ("" if fits else ". Raise tick_ms or monitor.baud."))


def judge_memory(status: str) -> Check:
    """By the running firmware's own word."""
    found = re.search(r"^memory +(\d+) KB", status, re.MULTILINE)
    if found is None:
        return Check("memory", False, "the firmware's status does not give it. Run ubms flash.")
    enough = int(found[1]) >= LEAST_FREE_KB
    mend = "" if enough else ". Freeze ubms into the image, with manifest.py."
    return Check("memory", enough, f"{found[1]} KB free while running{mend}")


def _kernels(measured: Measured) -> Check:
    expected, _ = checksums(measured.config)
    wrong = sorted(name for name in expected | measured.sums if expected.get(name) != measured.sums.get(name))
    if _read_again(measured) != measured.survey["tapped"]:
        wrong.append("monitor driver")
    if not wrong:
        return Check(
            "kernels", True, "the core, the converter and the monitor driver give this computer's integers"
        )
    return Check(
        "kernels",
        False,
        f"the board's integers differ from this computer's in: {printable(', '.join(wrong))}. "
        "Run ubms flash; if they still differ, do not put this board on a pack.",
    )


def _read_again(measured: Measured) -> dict[str, Any]:
    """What this computer's driver makes of the replies that the board's heard."""
    replies = iter(measured.survey["replies"])

    def write_readinto(_: object, reply: bytearray) -> None:
        into = memoryview(reply).cast("B")
        into[:] = next(replies, b"")[: len(into)].ljust(len(into), b"\xff")

    spi = SimpleNamespace(write=lambda _: None, write_readinto=write_readinto)
    clock = SimpleNamespace(ticks_us=lambda: 0, ticks_diff=lambda *_: 0, sleep_us=lambda _: None)
    return read_once(measured.config, spi, lambda _: None, clock)


def _monitors(found: dict[str, Any], devices: int) -> Check:
    failed, device = found["monitor_faults"], found["monitor_device"]
    for bit, row, mend in _MENDS:
        if failed & bit:
            place = f"monitor {device}" + (f" pin C{found['open_pin']}" if bit == sample.OPEN_WIRE else "")
            return Check(
                "monitors", False, f"{faults.FAULTS[row].name}, {place}: {faults.FAULTS[row].words}. {mend}"
            )
    if failed:
        return Check("monitors", False, "their diagnostics do not finish. Check the wiring for noise.")
    if found["pec_errors"]:
        mend = "Shorten or twist the wires, or lower monitor.baud."
        return Check("monitors", False, f"{found['pec_errors']} replies were damaged. {mend}")
    words = f"{devices} of {devices} pass: open wire, self-tests, reference, supplies, sum of cells"
    return Check("monitors", True, words)


def _readings(name: str, readings: list[int], show: Callable[[int], str]) -> Check:
    failed = [str(number) for number, reading in enumerate(readings, 1) if reading == sample.FAILED]
    if not failed:
        return Check(name, True, f"{len(readings)} read, from {show(min(readings))} to {show(max(readings))}")
    listed = ", ".join(failed[:12]) + (f" and {len(failed) - 12} more" if len(failed) > 12 else "")
    which = "any" if len(failed) == len(readings) else f"number {listed}"
    return Check(name, False, f"no reading of {which}. If the monitors pass, look for an open or a short.")
