"""SymLA's layer step as a native CPU kernel."""

from symla.agents.kernel.call import step
from symla.agents.kernel.library import Backend, Variant, choose, load
from symla.agents.kernel.packing import Packed, pack

__all__ = ["Backend", "Packed", "Variant", "choose", "load", "pack", "step"]
