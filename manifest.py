"""Freezes the ubms package into a MicroPython image: `include()` this file from the board's manifest.

boot.py and main.py are left to `ubms flash --config-only`, because frozen ones could never be replaced.
"""

package("ubms", base_path="firmware")  # noqa: F821
