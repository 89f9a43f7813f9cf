"""The converter's laws: how well they control the switched circuit, and what one sample costs."""

import json
from pathlib import Path

from tests.runtimes.proof import Proof
from ubms_host.device.bundle import compile_module, sources
from ubms_host.sim.converter import run_scenario
from ubms_host.sim.converter_rig import Design, Rig
from ubms_host.sim.pico.image import FILES_AT, FILES_END, find_image, pack_files
from ubms_host.sim.pico.rp2040 import HERTZ, Rp2040
from ubms_host.sim.scenario import find_scenario

# Enough to lock to the grid, and then to pass zero crossings while charging and discharging
REFERENCES_MA = (0, 0, 0, 0, 0, 0, 10_000, -10_000, 5000)
PERIODS_EACH = 100
PICO_SCRIPT = """
import gc, json, micropython, time
from ubms.core.converter import Converter
design, samples = json.load(open("run.json"))
converter = Converter(**design)
def slowest_us(step):
    slowest = 0
    micropython.heap_lock()
    for a, b, c, d, e, f in samples:
        start = time.ticks_us()
        if step:
            converter.step(a, b, c, d, e, f)
        slowest = max(slowest, time.ticks_diff(time.ticks_us(), start))
    micropython.heap_unlock()
    return slowest
time.sleep(1)
print(json.dumps([slowest_us(True) - slowest_us(False), list(converter.state)]))
"""


def closed_loop() -> tuple[list[tuple[int, ...]], list[int], Proof]:
    """The readings of a short run, the state in which they leave the laws, and the kernels' calls."""
    rig = Rig(Design())
    rig.circuit.battery_source_v = 250
    samples = []
    step = rig.controller.step

    def note(*readings: int) -> None:
        samples.append(readings)
        step(*readings)

    rig.controller.step = note  # type: ignore[method-assign, assignment]
    with Proof().recording() as proof:
        for reference_ma in REFERENCES_MA:
            rig.run(reference_ma, PERIODS_EACH)
    return samples, list(rig.controller.state), proof


def on_pico(image: Path, samples: list[tuple[int, ...]]) -> tuple[int, list[int]]:
    """The slowest `Converter.step` in microseconds, with the heap locked, and the final state."""
    files = {
        "main.py": PICO_SCRIPT.encode(),
        "run.json": json.dumps([Design().told(), samples]).encode(),
        "ubms/core/__init__.py": b"",
    }
    for name in ("ubms/viper", "ubms/core/converter"):
        files[f"{name}.mpy"] = compile_module(f"{name}.py", sources()[f"{name}.py"].read_bytes(), "armv6m")
    pico = Rp2040(image)
    pico.rp2040.flash[FILES_AT:FILES_END] = pack_files(files)
    while b">>>" not in pico.usb.received and pico.now < 10:
        pico.run(0.1)
    slowest_us, state = json.loads(pico.usb.received.splitlines()[0])
    return slowest_us, state


def cost() -> dict[str, float]:
    samples, state, proof = closed_loop()
    proof.replay_on_cortex_m0()
    figures = {f"{name.replace('.', '_')}_cycles": max(cycles) for name, cycles in proof.cycles.items()}
    figures["converter_kernel_cycles"] = sum(figures.values())
    if image := find_image():
        slowest_us, state_on_pico = on_pico(image, samples)
        if state_on_pico != state:
            raise AssertionError(f"the emulated Pico ended in {state_on_pico}, and CPython in {state}")
        figures["converter_step_cycles"] = slowest_us * HERTZ // 10**6
        figures["converter_max_sample_hz"] = 10**6 // slowest_us
    return figures


def measure() -> dict[str, float]:
    found = run_scenario(find_scenario("storage-converter")).as_json()
    return {
        f"converter_{key}": found[key] for key in ("settle_samples", "power_factor", "link_error_pct")
    } | cost()


if __name__ == "__main__":
    for key, value in measure().items():
        print(f"{key:36} {value:g}")
