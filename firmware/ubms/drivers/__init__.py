"""Everything that touches hardware. Buses and pins are passed in.

Viper keeps only a kernel's first two arguments in registers. So the busy kernels here take their loop's
variables as those arguments. Where a kernel gives them no meaning, callers pass zeros.
"""
