"""Everything that touches hardware. Buses and pins are passed in."""
