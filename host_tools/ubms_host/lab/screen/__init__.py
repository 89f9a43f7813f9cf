"""Choosing matched cells from pulse tests. See docs/screening.md."""
