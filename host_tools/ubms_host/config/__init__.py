"""Board files and cell profiles: read, checked and compiled into the integers that a board takes."""
