"""What the loop does not need, such as start-up and the commands, is in the heap only while it is used."""


def unload() -> None:
    """Free it until it is next imported. The host's linker fills this in: unlinked, the code stays."""
