"""Runs after every reset, and puts every output off."""
