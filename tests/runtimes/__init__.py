"""The proof that a kernel gives the same integers on CPython, 64-bit MicroPython and a Cortex-M0+.

with same_everywhere() as proof:
    Readings().step(sample)
assert max(proof.cycles["readings.scan"]) < 20_000
"""

from tests.runtimes.checked import ProofError
from tests.runtimes.proof import same_everywhere

__all__ = ["ProofError", "same_everywhere"]
