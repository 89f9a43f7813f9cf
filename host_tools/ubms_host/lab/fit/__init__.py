"""From a cell's cycler tests to its profile."""
