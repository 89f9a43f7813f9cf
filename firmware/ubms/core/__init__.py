"""The whole decision, as a pure function of integers."""
