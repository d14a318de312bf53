"""Stand-ins for `scipy.optimize.root` and `scipy.optimize.fsolve`."""

from jaxqn.interop.scipy._functions import fsolve, root

__all__ = ["fsolve", "root"]
