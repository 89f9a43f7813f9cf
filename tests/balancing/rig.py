"""The balancer alone on a simulated pack, told each cell's true SoC, so that no filter's error is judged."""

from array import array
from dataclasses import replace
from types import SimpleNamespace

from ubms.config import Config
from ubms.core.balancer import Balancer, explain
from ubms.core.readings import Readings
from ubms.core.soc import from_ppm
from ubms.sample import Sample
from ubms_host.config.balancing import Consensus, Flyback, Passive
from ubms_host.config.pack import Pack as PackTable
from ubms_host.config.units import to_dk
from ubms_host.sim import flyback as circuit
from ubms_host.sim.cells import Cell
from ubms_host.sim.chemistry import NMC
from ubms_host.sim.pack import Circuit, Pack

BLEED_OHM = 33
PAPER_RIG = {"magnetizing_uh": 1000, "leakage_uh": 1, "resistance_mohm": 50}
NO_HYSTERESIS = replace(NMC, hysteresis_v=0.0)


def ring_weights(modules):
    return [[int(abs(m - j) in (1, modules - 1)) for j in range(modules)] for m in range(modules)]


def make_config(modules, size, passive=None, flyback=None, consensus=None, tick_ms=10_000, capacity_ah=3.0):
    """`passive`, `flyback` and `consensus` are keys of the board file's tables; None leaves a table out."""
    pack = PackTable(cell="nmc", modules=modules, cells_per_module=size)
    profile = SimpleNamespace(capacity_ah=capacity_ah, ratings=SimpleNamespace(floor_v=3.2, full_v=4.2))
    values = {
        "tick_ms": tick_ms,
        "estimate_ms": max(tick_ms, 1000),
        "quiet_ms": 0,
        "cells": pack.cells,
        "modules": modules,
        "module_cells": size,
        "cell_sensor": list(range(pack.cells)),
        "limit.floor_100uv": 32_000,
        "limit.full_100uv": 42_000,
        "limit.over_100uv": 42_500,
        "cell.capacity_mah": round(capacity_ah * 1000),
        "cell.ocv_100uv": [round(NMC.ocv(point / 100) * 10_000) for point in range(101)],
        "passive.enabled": 0,
        "flyback.enabled": 0,
    }
    if passive is not None:
        values |= Passive(**{"bleed_ohm": BLEED_OHM} | passive).tables(pack, profile)
    if flyback is not None:
        values |= Flyback(**PAPER_RIG | flyback).tables(pack, profile)
    if consensus is not None:
        values |= Consensus(**consensus).tables(pack, profile)
    return Config(values)


class Rig:
    """`volts`, `temps` and `socs` override what the balancer is told of a cell, by its index."""

    def __init__(self, socs, modules=1, capacities=None, chemistry=NO_HYSTERESIS, **board):
        count = len(socs)
        config = self.config = make_config(modules, count // modules, **board)
        capacities = capacities or [config["cell.capacity_mah"] / 1000] * count
        wired = Circuit(
            modules,
            bleed_ohm=BLEED_OHM,
            fan_w=config.values.get("passive.fan_mw", 0) / 1000,
            flyback=circuit.Flyback(efficiency=(board.get("flyback") or {}).get("efficiency", 0.9)),
        )
        self.pack = Pack(chemistry, [Cell(ah, soc) for ah, soc in zip(capacities, socs, strict=True)], wired)
        self.balancer = Balancer(config)
        self.sample = Sample(count, count)
        self.readings = Readings()
        self.estimator = SimpleNamespace(
            ready=True,
            fresh=True,
            restored_load=0,
            socs=array("i", [0] * count),
            sigmas=array("H", [0] * count),
            gains=array("H", [round(8.192 * config["cell.capacity_mah"] / ah) for ah in capacities]),
        )
        self.volts, self.temps, self.socs = {}, {}, {}
        self.tick_s = config["tick_ms"] / 1000

    @property
    def bleed(self):
        return list(self.balancer.bleed)

    @property
    def duty(self):
        return [duty / 10_000 for duty in self.balancer.duty]

    @property
    def says(self):
        return " / ".join(explain(self.balancer.status))

    def tick(self, fresh=True, allowed=True, equalize=True, flags=0):
        pack, sample, balancer = self.pack, self.sample, self.balancer
        for cell, volts in enumerate(pack.paused_voltages()):
            sample.cell_100uv[cell] = round(self.volts.get(cell, volts) * 10_000)
            sample.temp_dk[cell] = to_dk(self.temps.get(cell, 25))
            self.estimator.socs[cell] = from_ppm(round(self.socs.get(cell, pack.soc(cell)) * 1e6))
        sample.elapsed_ms = self.config["tick_ms"]
        sample.current_ma = round(pack.current_a * 1000)
        sample.flags = flags
        self.estimator.fresh = fresh
        self.readings.step(sample)
        balancer.step(sample, self.readings, self.estimator, allowed, equalize)
        pack.bleed = [float(on) for on in balancer.bleed]
        pack.fan = [bool(on) for on in balancer.fan]
        pack.duty = self.duty
        pack.advance(self.tick_s)
        return self

    def run(self, hours, until=lambda: False):
        for _ in range(round(hours * 3600 / self.tick_s)):
            if until():
                break
            self.tick()
        return self


def by_module(socs, size=3):
    return [soc for soc in socs for _ in range(size)]
