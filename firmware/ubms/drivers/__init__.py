"""Everything that touches hardware. Buses and pins are passed in.

Viper keeps only a kernel's first two arguments in registers. So the kernels here take their two busiest
variables as arguments, and callers pass zeros.
"""
