"""Consensus gains with a certified delay. See docs/consensus.md."""
