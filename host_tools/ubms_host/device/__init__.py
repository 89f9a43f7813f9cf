"""Talking to a board: flash, self-test, log and monitor."""
