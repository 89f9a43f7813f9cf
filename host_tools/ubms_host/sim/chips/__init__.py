"""Byte-level models of the chips on a board. They share no code and no constant with the firmware."""
