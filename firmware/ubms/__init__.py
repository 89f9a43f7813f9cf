"""Battery-management firmware for RP2040 and STM32 boards."""

VERSION = "0.1.0"
