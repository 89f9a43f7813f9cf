"""The whole decision, as a pure function of integers: `outputs = step(state, sample)`."""

from ubms.core.state import State, step

__all__ = ["VERSION", "State", "step"]

# Raised by every release that changes any integer that the core computes. Replay is exact within one.
VERSION = 1
