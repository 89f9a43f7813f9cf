"""Offline mathematics, which needs the `lab` extra: fit, screen and consensus design."""
