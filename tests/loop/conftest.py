from tests.loop.rig import rig

__all__ = ["rig"]
