"""A call of hj_reachability's solver as a reachability problem."""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import jax
import numpy as np

from bigdp.errors import InputError
from bigdp.hj import numerics
from bigdp.hj.games import SpeedsOnly, read_hamiltonian, read_speeds
from bigdp.hj.postprocessors import PointwiseReader
from bigdp.hj.systems import Converted, check_dynamics, is_plain_affine, named_after
from bigdp.model import checks
from bigdp.model.broadcasts import compacted
from bigdp.model.fields import bind_field
from bigdp.model.game import Game
from bigdp.model.reachability import RATE, Reachability, TracedReachability
from bigdp.symbolic.expr import TIME, Expr, const, make, substitute, symbol
from bigdp.symbolic.serial import digest

_STEPPED = symbol("stepped")
_FROZEN = make("min", RATE, 0)
_MINIMA_WITH_TARGET = (make("min", _STEPPED, symbol("target")), make("min", symbol("target"), _STEPPED))
_USUAL_CFL = 0.75  # hj_reachability's default, which gives way to that of a scheme that is named


class _TracedPeer(TracedReachability):
    def digests(self) -> dict[str, str]:
        """The speeds and the steps are the user's own here, not derived from the rates."""
        read = {"partial_max_magnitudes": self.game.speeds, "time steps": tuple(map(const, self.stops))}
        return super().digests() | {name: digest(parts) for name, parts in read.items()}


class PeerReachability(Reachability):
    """With no scheme named, the method, the dissipation and the time steps are hj_reachability's."""

    def __init__(
        self, settings: Any, dynamics: Any, grid: Any, start: Any, *, start_time: float, forward: bool, times: Any,
        scheme: str | None = None, cfl: float | None = None, edges: Any = None, **options: Any,
    ) -> None:  # fmt: skip
        check_dynamics(dynamics)
        self._dynamics, self._start_time, self._sign = dynamics, start_time, 1 if forward else -1
        self._mimics = scheme is None
        self._value_postprocessor = settings.value_postprocessor
        native, own_edges = numerics.native_grid(grid)
        if own_edges and edges is not None:
            raise InputError("edges is given, but the grid has boundary conditions of its own; give one or the other.")
        start = compacted(np.asarray(start) if isinstance(start, jax.Array) else start)
        dtype = jax.numpy.result_type(getattr(start, "dtype", float), np.float32).name
        self._reader = PointwiseReader(native, dtype, {"target": start} if type(start) is np.ndarray else {})
        self._rate_rule = self._read_rate_rule(settings.hamiltonian_postprocessor)
        self._postprocess, self._why_not_fused = self._read_postprocess()
        tube = "freeze" if self._rate_rule is _FROZEN else self._postprocess in _MINIMA_WITH_TARGET
        if tube is True:
            self._postprocess = _STEPPED
        self._is_derived = is_plain_affine(dynamics)
        is_bound_needed = self._mimics or not self._is_derived
        self._speeds = self._shifted(*read_speeds(dynamics, native.ndim)) if is_bound_needed else None
        if cfl is None and (self._mimics or settings.CFL_number != _USUAL_CFL):
            cfl = checks.number(np.asarray(settings.CFL_number), "CFL_number", above=0, at_most=1)
        super().__init__(
            self._system(), native, start, times=times, dtype=dtype, cfl=cfl, edges=own_edges if edges is None else edges,
            tube=tube,
            direction="forward" if forward else "backward", scheme=scheme or numerics.scheme_of(settings),
            **self._sides(), **options,
        )  # fmt: skip

    def traced(self) -> TracedReachability:
        traced = super().traced()
        game = self._game(traced.game)
        arrays = {name: array for name, array in self._reader.arrays.items() if name in self._postprocess.symbols}
        traced = replace(
            traced,
            game=game,
            fields={name: bind_field(array, self.grid, name) for name, array in arrays.items()} | traced.fields,
            postprocess=substitute([traced.postprocess], {_STEPPED: self._postprocess})[0],
            rate_rule=self._rate_rule,
            terms=self._terms(game),
        )
        traced = _TracedPeer(**{field.name: getattr(traced, field.name) for field in fields(traced)})
        if not self._mimics or not any(TIME.value in speed.symbols for speed in game.speeds):
            return traced
        # At a CFL number of 1, one of its steps is divided only if the speeds outgrow it on the way.
        stops = numerics.step_ends(game.speeds, self.grid, self.times, self.cfl, self._sign)
        return replace(traced, stops=tuple(stops), settings=replace(traced.settings, cfl=1.0))

    def with_postprocessor(self, run: dict[str, Any]) -> dict[str, Any]:
        """The keywords for `bigdp.solve`, with an `on_step` that applies a post-processor that could not be fused."""
        if self._why_not_fused is None:
            return run
        if run.get("store") is not None:
            raise InputError(
                f"The value_postprocessor must see the whole grid, since {self._why_not_fused}, so it cannot run with "
                "a store. Leave the store out, or write it with operations that treat each node alone."
            )
        postprocess = jax.jit(lambda time, values: self._value_postprocessor(time, values))
        afterwards = run.get("on_step") or (lambda duration, values: None)

        def on_step(duration: float, values: np.ndarray) -> Any:
            values = np.array(postprocess(self._start_time + self._sign * duration, values))
            changed = afterwards(duration, values)
            return values if changed is None else changed

        return run | {"on_step": on_step}

    def _terms(self, game: Game) -> dict[str, Expr]:
        """What makes this more than a reachable set or tube. The solver then assumes less about the value."""
        terms = {}
        if not self._is_derived:
            terms["hamiltonian"] = game.hamiltonian
        if self._rate_rule not in (RATE, _FROZEN):
            terms["hamiltonian_postprocessor"] = self._rate_rule
        if self._postprocess is not _STEPPED:
            terms["value_postprocessor"] = self._postprocess
        return terms

    def _shifted(self, *expressions: Expr) -> tuple[Expr, ...]:
        return substitute(expressions, {TIME: TIME + self._start_time})

    def _system(self) -> Any:
        if self._is_derived:
            return named_after(self._dynamics, Converted)(self._dynamics, self._start_time)
        return named_after(self._dynamics, SpeedsOnly)(self._speeds)

    def _sides(self) -> dict[str, Any]:
        """A player who lowers p . f lowers the value backward in time, and raises it forward."""
        control, disturbance = (getattr(self._dynamics, f"{who}_mode", None) for who in ("control", "disturbance"))
        lowers = (control == "min") == (self._sign < 0)
        return {"goal": "reach" if lowers else "avoid", "adversarial": (control == "min") != (disturbance == "min")}

    def _game(self, derived: Game) -> Game:
        if not self._is_derived:
            hamiltonian = self._shifted(read_hamiltonian(self._dynamics, self.grid.ndim))[0]
            derived = replace(derived, hamiltonian=-hamiltonian if self._sign > 0 else hamiltonian)
        return replace(derived, speeds=self._speeds or derived.speeds)

    def _read_rate_rule(self, postprocessor: Callable[..., Any]) -> Expr:
        """Its Hamiltonian is our rate of change backward in time, and minus that forward."""
        try:
            rule = self._reader.of_grid(postprocessor, RATE)
            if not rule.symbols <= RATE.symbols:
                raise TypeError("it uses an array over the grid")
        except TypeError as error:
            raise InputError(
                f"This hamiltonian_postprocessor is not supported: {error}. It must be one formula in each node's own "
                "Hamiltonian; put what depends on the state in the dynamics."
            ) from error
        for op, opposite in (("min", "max"), ("max", "min")):
            if rule in (make(op, RATE, 0), make(op, 0, RATE)):
                return make(op if self._sign < 0 else opposite, RATE, 0)
        return rule if self._sign < 0 else -substitute([rule], {RATE: -RATE})[0]

    def _read_postprocess(self) -> tuple[Expr, str | None]:
        """The value after a step, and the reason if the post-processor is not part of it."""
        try:
            return self._shifted(self._reader.of_grid(self._value_postprocessor, TIME, _STEPPED))[0], None
        except TypeError as error:
            return _STEPPED, str(error).splitlines()[0]
