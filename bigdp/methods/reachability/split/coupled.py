"""The update of axes that must move together: a Hancock predictor and corrector, at the group's own step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bigdp.expr.graph import SLOPE_NAMES, ZERO, Expr, greatest, least, make, norm, select, substitute, symbol, total
from bigdp.expr.linear import Terms, linear_terms
from bigdp.kernels.symbols import CENTRE, VALUE, tap
from bigdp.kernels.tables import SPAN
from bigdp.methods.reachability.split.balls import norm_entries
from bigdp.methods.reachability.split.limiter import Limits, limited
from bigdp.methods.reachability.split.substep import BEFORE, Substep
from bigdp.methods.reachability.stencils import within_neighbours
from bigdp.model.extremes import sign_of
from bigdp.model.grid import Grid
from bigdp.problems.schemes import differences

HALFWAY = "halfway"  # the predictor's grid
_BOLDNESS = 4.0  # times the usual limit on a bend. The result is held between its neighbours in any case.
Sides = Mapping[int, tuple[Expr, Expr]]  # by axis: the slope on the left and on the right, times the spacing


@dataclass(frozen=True)
class _Ball:
    """A term weight * norm(scale_k p_k): an input in a ball, each entry of which moves one axis."""

    weight: Expr
    sign: int  # of the weight, which is the same everywhere: 1 for a maximiser
    scales: dict[int, Expr]  # by axis, and divided by its spacing

    @property
    def cells_per_second(self) -> Expr:
        return abs(self.weight) * norm(list(self.scales.values()))

    def flux(self, sides: Sides, span: Expr) -> Expr:
        """Godunov's: each axis takes the steeper side that helps the player, or none."""
        gains = {axis: (-left, right) if self.sign > 0 else (left, -right) for axis, (left, right) in sides.items()}
        return self._change({axis: greatest(*gains[axis]) for axis in self.scales}, span)

    def sharp_flux(self, span: Expr, has_walls: bool) -> Expr:
        """The same with Fromm's slopes: the halfway value's, and the bends of the value before, which are not smeared.

        These hardly damp at all. That suits a ball alone, whose fronts never stand still.
        """
        gains = {}
        for axis in self.scales:
            before, own, after = differences(differences([tap(axis, offset) for offset in range(-2, 3)]))
            left, right = tap(axis, -1, HALFWAY), tap(axis, 1, HALFWAY)
            goes_left = left > right if self.sign > 0 else left < right
            other = select(goes_left, before, after)
            half_bend = limited((own + other) * (0.25 / _BOLDNESS), own, other) * _BOLDNESS
            rise = select(goes_left, left, right) - symbol(HALFWAY) - half_bend
            gains[axis] = rise if self.sign > 0 else -rise
            if has_walls:  # at the kink beside one, the bend alone could pass for a slope and hurry the front along
                plain_rise = select(goes_left, tap(axis, -1), tap(axis, 1)) - CENTRE
                gains[axis] = least(gains[axis], plain_rise * (self.sign * _BOLDNESS))
        return self._change(gains, span)

    def _change(self, gains: Mapping[int, Expr], span: Expr) -> Expr:
        """`gains` are what the player wins in a cell along each axis, by going the better way."""
        scaled = [greatest(gain, 0) * self.scales[axis] for axis, gain in gains.items()]
        return make("sqrt", total(gain * gain for gain in scaled)) * (self.weight * span)


class CoupledUpdate:
    """Several axes that share an input, or one whose Hamiltonian is not homogeneous.

    Drifts and balls get an upwind flux. A group with any other term gets the local Lax-Friedrichs flux, on its own
    axes alone. `is_transport` says that the Hamiltonian is homogeneous, so that it makes no new extreme values.
    """

    def __init__(
        self, terms: Terms, axes: tuple[int, ...], speeds: Sequence[Expr], grid: Grid, is_transport: bool
    ) -> None:
        self.axes, self._grid, self.is_transport = axes, grid, is_transport
        self.rates = tuple(speeds[axis] for axis in axes)
        drifts = {atom: weight for atom, weight in terms.items() if atom.op == "symbol"}
        balls = [as_ball(atom, weight, grid) for atom, weight in terms.items() if atom not in drifts]
        if is_transport and None not in balls:
            self.method = "upwind"
            self._balls = [ball for ball in balls if ball is not None]
            self._central = drifts
            self._speeds = {axis: abs(drifts[slope]) for axis in axes if (slope := symbol(f"p{axis}")) in drifts}
        else:
            self.method = "Lax-Friedrichs"
            self._balls = []
            self._central = terms
            self._speeds = {axis: speeds[axis] for axis in axes}

    @property
    def work(self) -> float:
        return 1 if len(self.axes) == 1 else 1.5 * len(self.axes)

    @property
    def movers(self) -> tuple["CoupledUpdate"]:
        return (self,)

    @property
    def cells_per_second(self) -> Expr:
        """Summed over the axes. At one cell a step, the characteristic stays between a node's nearest neighbours."""
        drifting = (speed / self._grid.spacing[axis] for axis, speed in self._speeds.items())
        return total([*drifting, *(ball.cells_per_second for ball in self._balls)])

    @property
    def trend(self) -> int:
        """-1 if it can only lower a value, 1 if it can only raise it, and else 0."""
        signs = {ball.sign for ball in self._balls}
        return signs.pop() if len(signs) == 1 and not self._central else 0

    def substeps(self, limits: Limits, reaches: object, is_reversed: bool) -> list[Substep]:
        """A first-order value halfway through `SPAN`, and from its slopes, the last."""
        first_order = {axis: (CENTRE - tap(axis, -1), tap(axis, 1) - CENTRE) for axis in self.axes}
        halfway = CENTRE + self._flux(first_order, SPAN * 0.5, CENTRE)
        if self.trend:
            change = total(ball.sharp_flux(SPAN, limits.has_walls) for ball in self._balls)
        else:
            change = self._flux({axis: _damped_sides(axis) for axis in self.axes}, SPAN, symbol(HALFWAY))
        new = CENTRE + limits.levelled(change, CENTRE, self.cells_per_second * SPAN)
        if self.is_transport:  # this also keeps the predictor from opening a thin wall
            new = within_neighbours(new, self.axes, self.trend)
        return [Substep(halfway), Substep(new, {VALUE: BEFORE, HALFWAY: 0}, self.axes, self.trend)]

    def _flux(self, sides: Sides, span: Expr, value: Expr) -> Expr:
        """The change over `span`."""
        replacements, dissipation = {CENTRE: value}, []
        for axis, speed in self._speeds.items():
            left, right = sides[axis]
            replacements[symbol(f"p{axis}")] = (left + right) * (0.5 / self._grid.spacing[axis])
            dissipation.append((right - left) * (speed * (0.5 / self._grid.spacing[axis])))
        central = substitute([atom * weight for atom, weight in self._central.items()], replacements)
        return total([*dissipation, *central]) * span + total(ball.flux(sides, span) for ball in self._balls)


def _damped_sides(axis: int) -> tuple[Expr, Expr]:
    """Third-order slopes of the halfway value, which damp ripples even at a whole cell a step.

    Where an input can cancel a drift, or moves along one line only, values stand still for long. The player would then
    pick the best of any ripples at every step, and the set would creep.
    """
    rises = differences([tap(axis, offset, HALFWAY) for offset in range(-2, 3)])
    before, own, after = differences(rises)
    third = own * (1 / 3)
    left = rises[1] + limited(third + before * (1 / 6), own, before)
    return left, rises[2] - limited(third + after * (1 / 6), own, after)


def as_ball(atom: Expr, weight: Expr, grid: Grid) -> _Ball | None:
    """None unless the term is a norm of scaled slopes, each of another axis, with a weight of one sign."""
    slopes = {symbol(f"p{axis}"): axis for axis in range(grid.ndim)}
    scales: dict[int, Expr] = {}
    for entry in norm_entries(atom):
        terms = linear_terms(entry, SLOPE_NAMES)
        slope = next(iter(terms), ZERO)
        if len(terms) != 1 or slope not in slopes or slopes[slope] in scales:
            return None
        scales[slopes[slope]] = terms[slope] / grid.spacing[slopes[slope]]
    sign = sign_of(weight, grid)
    return _Ball(weight, sign, scales) if sign and scales else None
