"""Forward problems whose set is not the one that is usually meant."""

from collections.abc import Iterable

from bigdp.errors import warn
from bigdp.model.system import TracedSystem
from bigdp.symbolic.expr import TIME, Expr


def warn_of_opposed_disturbance(system: TracedSystem) -> None:
    """For a forward problem that does not say whose side the disturbance is on."""
    if any(one.value in rate.symbols for one in system.disturbance.inputs for rate in system.rates):
        warn(
            "In this forward problem the disturbance plays against the control, so the set is not that of all the "
            "states that the system can be in. For that set, give goal='reach' and adversarial=False. To keep the "
            "game, give adversarial=True."
        )


def warn_of_timed_tube(parts: Iterable[object]) -> None:
    """For a forward tube with these rates and fields. Leaving late is like ending early only in a steady problem."""
    if any(isinstance(part, Expr) and TIME.value in part.symbols for part in parts):
        warn(
            "This problem depends on time, so its forward tube holds the states that are reached at the kept time "
            "itself, having left the target at any time before. It is not the union of the sets reached on the way. "
            "For that, give tube=False and many `times`, and take the least of the values over them."
        )
