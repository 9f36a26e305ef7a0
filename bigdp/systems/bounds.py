"""What the built-in models share."""

from typing import Any

from bigdp.model import checks
from bigdp.model.sets import Box

# Model code runs on plain numbers and on traced ones.
Number = Any
Vector = Any
Rates = tuple[Any, ...]


def within(**limits: Any) -> Box:
    """The box abs(input) <= limit, with one input for each keyword, which names it in an error."""
    upper = [checks.number(limit, name, at_least=0) for name, limit in limits.items()]
    return Box([-limit for limit in upper], upper)
