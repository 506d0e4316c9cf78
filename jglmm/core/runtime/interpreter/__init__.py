"""A traced program run in NumPy, which gives a small problem's answer before XLA could compile it.

It knows JAX's primitives and nothing of the models. `graph` holds the operations, `translation` makes
them from a jaxpr, and the other modules are the rules for single primitives.
"""

from jglmm.core.runtime.interpreter.graph import Meter, OverrunError
from jglmm.core.runtime.interpreter.translation import Interpreted

__all__ = ["Interpreted", "Meter", "OverrunError"]
