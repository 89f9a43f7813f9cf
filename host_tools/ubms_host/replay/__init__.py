"""Recordings and tables: reading them, running them through the core, and reporting."""
