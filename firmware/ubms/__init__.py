"""Battery-management firmware for RP2040 and STM32 boards."""

VERSION = "0.1.0"

# Taken before any other module loads, so that it lies at the bottom of the heap: see overlay.py
FRAME_WORDS = 512
frame_room = [0] * FRAME_WORDS
