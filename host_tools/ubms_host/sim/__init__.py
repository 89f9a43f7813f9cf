"""The simulator. Its physics and chip models share no code with the firmware."""
