"""Measurements for `make bench`. Each study is a module with `measure()`, and runs alone too."""
