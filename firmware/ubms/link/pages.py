"""What the console shows: `status`, `cells`, `faults` and `events`, a line at a time."""

from ubms.core import State
from ubms.core import events as log
from ubms.core.contactors import STAGES, Contactors
from ubms.core.faults import BALANCE, CHARGE, CLEAR, DISCHARGE, FAULTS, tripped, warned
from ubms.core.protection import UNKNOWN
from ubms.core.symptoms import PINS_PER_MONITOR
from ubms.sample import FAILED, Sample
from ubms.units import duration, number, quantity

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

LEVELS = ("clear", "warning", "tripped", "latched")


def place_words(kind: str, place: int) -> str:
    if not (kind and place):
        return ""
    if kind == "pin":
        return f"monitor {place // PINS_PER_MONITOR} pin C{place % PINS_PER_MONITOR}"
    return f"{kind} {place}"


def evidence(kind: str, place: int, unit: str, value: int, limit: int) -> str:
    """Such as "cell 3, 4.262 V, limit 4.250 V"."""
    parts = [place_words(kind, place)]
    if unit and value != UNKNOWN:
        parts += [quantity(value, unit), "limit " + quantity(limit, unit)]
    return ", ".join([part for part in parts if part])


def blocks_words(blocks: int) -> str:
    named = ((CHARGE, "charge"), (DISCHARGE, "discharge"), (BALANCE, "balancing"))
    return ", ".join([name for bit, name in named if blocks & bit]) or "nothing"


def status(state: State) -> "Iterator[str]":
    out = state.outputs
    readings = state.readings
    name = state.config.text("name")
    yield f"{name}, run {state.log.run}, up {duration(out.uptime_s)}"
    if readings.cells_valid:
        low = quantity(out.low_100uv, "100uv")
        high = quantity(out.high_100uv, "100uv")
        yield "pack       " + quantity(out.pack_100uv, "100uv")
        yield f"cells      {low} (cell {readings.low_cell}) to {high} (cell {readings.high_cell})"
    else:
        yield "cells      no valid reading"
    yield "current    " + (quantity(out.current_ma, "ma") if readings.current_valid else "no valid reading")
    span = quantity(out.cold_dk, "dk") + " to " + quantity(out.hot_dk, "dk")
    yield "sensors    " + ("no valid reading" if readings.failed_sensors else span)
    if out.ready:
        soc, sigma, low, high, soh = (
            number(ppm, "ppm")
            for ppm in (out.soc_ppm, out.sigma_ppm, out.soc_min_ppm, out.soc_max_ppm, out.soh_ppm)
        )
        yield f"SoC        {soc} +-{sigma} %, cells {low} to {high} %, health {soh} %"
    estimator = state.estimator
    yield "charge     " + _permission(out.charge_ok, out.charge_limit_ma, estimator.charge_limit_w)
    yield "discharge  " + _permission(out.discharge_ok, out.discharge_limit_ma, estimator.discharge_limit_w)
    if isinstance(state.switches, Contactors):
        yield "contactor  " + STAGES[state.switches.stage]
    for line in state.balancer.describe().split("; "):
        yield "balancing  " + line
    yield "faults     " + (", ".join(tripped(out.fault_levels)) or "none")
    if out.warnings:
        yield "warnings   " + ", ".join(warned(out.fault_levels))


def _permission(allowed: bool, limit_ma: int, limit_w: int) -> str:
    return (
        "allowed, up to " + quantity(limit_ma, "ma") + ", " + quantity(limit_w, "w") if allowed else "blocked"
    )


def cells(state: State, sample: Sample) -> "Iterator[str]":
    estimator = state.estimator
    sensors = state.config.table("cell_sensor")
    row = "{:>4} {:>7} {:>6} {:>5} {:>7} {:>7} {:>6}  {}"
    yield row.format("cell", "V", "SoC %", "+-", "mOhm", "Ah", "C", "").rstrip()
    for k in range(len(sample.cell_100uv)):
        reading = sample.cell_100uv[k]
        temp_dk = sample.temp_dk[sensors[k]]
        estimates = (
            number(estimator.soc_ppm[k], "ppm"),
            number(estimator.sigma_ppm[k], "ppm"),
            number(estimator.r_dis_uohm[k], "uohm"),
            number(estimator.capacity_mah[k], "mah"),
        )
        soc, sigma, resistance, capacity = estimates if estimator.ready else ("-", "-", "-", "-")
        volts = "-" if reading == FAILED else number(reading, "100uv")
        celsius = "-" if temp_dk == FAILED else number(temp_dk, "dk")
        note = "bleeding" if state.outputs.bleed[k] else ""
        yield row.format(k + 1, volts, soc, sigma, resistance, capacity, celsius, note).rstrip()


def faults(state: State) -> "Iterator[str]":
    levels = state.protection.levels
    symptoms = state.symptoms
    if not any(levels):
        yield "No faults and no warnings."
    for row, fault in enumerate(FAULTS):
        if levels[row] != CLEAR:
            limit = state.config[fault.limit] if fault.limit else 0
            value = symptoms.values[row]
            place = 0 if value == UNKNOWN else symptoms.places[row]
            now = evidence(fault.place, place, fault.unit, value, limit)
            yield f"{fault.name} ({LEVELS[levels[row]]}): {fault.words}"
            yield "    " + (now + "; " if now else "") + "a trip blocks " + blocks_words(fault.blocks)


def events(state: State) -> "Iterator[str]":
    if not state.log.count:
        yield "No events."
    for run, uptime_s, kind, row, place, value, limit in state.log.since(0):
        when = f"run {run} {duration(uptime_s)}  "
        if kind == log.WATCHDOG:
            yield when + f"watchdog reset, {value} of the {limit} that latch"
        elif row >= len(FAULTS):
            yield when + f"fault number {row} of a later firmware {log.KINDS[kind]}"
        else:
            fault = FAULTS[row]
            found = "" if kind == log.CLEAR else evidence(fault.place, place, fault.unit, value, limit)
            yield when + fault.name + " " + log.KINDS[kind] + (": " + found if found else "")
