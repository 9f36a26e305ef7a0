"""Compiling a stencil, and binding it to the numbers of one stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from bigdp.expr.graph import Expr, describe
from bigdp.kernels.native.arguments import NUMBERS, Arguments, Name, numbers_array
from bigdp.kernels.native.compiler import Function, compile_function
from bigdp.kernels.native.half import DROPPED_BITS
from bigdp.kernels.stencils.loop_spec import LoopSpec
from bigdp.kernels.stencils.loops import OUTPUT_PLACE, assembly
from bigdp.kernels.stencils.stencil import Stencil
from bigdp.kernels.tables import TableFiller


@dataclass(frozen=True)
class Call:
    """A kernel, bound to the numbers of one stage. It is `float64 function(frame, chunk, piece, pieces)`.

    The frame is int64 words: `arguments`, then the address of a table of chunk addresses for the output, and one for
    each grid that the stage reads, in order.
    """

    function: int
    arguments: int
    owner: object  # keeps the memory behind those addresses alive


class Kernel:
    """A stencil's machine code, with its tables."""

    def __init__(self, stencil: Stencil) -> None:
        self._stencil, self._dtype = stencil, stencil.chunking.arithmetic
        self._reads = [tuple(stencil.reads(output)) for output in range(len(stencil.outputs))]
        self._timed: dict[str, TableFiller] = {}
        fixed: dict[str, np.ndarray] = {}
        for name, table in stencil.tables.items():
            filler = TableFiller(table, stencil.grid, self._dtype)
            if table.timed:
                self._timed[name] = filler
            else:
                fixed[name] = filler.fill({})
        self._arrays: dict[Name, np.ndarray] = {x: x.values.astype(self._dtype) for x in stencil.spec.arrays}
        self._arrays.update(fixed.items())
        self._addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._times = sorted({name for filler in self._timed.values() for name in filler.times})
        self._latest_tables: tuple[object, dict[str, np.ndarray]] = None, {}
        self._latest_calls: dict[int, tuple[object, Call]] = {}
        finite = {name for name, values in fixed.items() if np.isfinite(values).all()}
        self._function = _function(replace(stencil.spec, finite=frozenset(finite | set(stencil.constants))))

    def call(
        self, output: int, times: Mapping[str, float], scalars: Sequence[float] = (), unit: int = 1,
        dither: float | None = None,
    ) -> Call:  # fmt: skip
        """The frame's grids are those of `Stencil.reads`, and a piece is whole rows, and whole `unit`s of nodes.

        A float16 value is rounded to the nearest, or else towards zero once a `dither` of its last place is added.
        """
        when = tuple(times[name] for name in self._times)
        options = {"output": output, "unit": max(1, unit // self._stencil.spec.rows.length), "added": 0, "kept": -1}
        if dither is not None and self._stencil.chunking.dtype == "float16":
            options |= {"added": int(dither * 2**DROPPED_BITS), "kept": -(2**DROPPED_BITS)}
        key, latest = (when, tuple(scalars), options), self._latest_calls.get(output)
        if latest is None or latest[0] != key:  # most steps repeat the one before
            if self._latest_tables[0] != when:
                self._latest_tables = when, {name: filler.fill(times) for name, filler in self._timed.items()}
            latest = self._latest_calls[output] = key, self._bound(options, scalars)
        return latest[1]

    def _bound(self, options: Mapping[str, int], scalars: Sequence[float]) -> Call:
        words: dict[Name, int | np.ndarray] = dict(self._addresses)
        words.update((*options.items(), *self._latest_tables[1].items()))
        words[NUMBERS] = numbers_array([*scalars, *self._stencil.constants.values()], self._dtype)
        words |= dict.fromkeys(self._stencil.inputs, OUTPUT_PLACE)  # an input that this output does not use
        words |= {name: OUTPUT_PLACE + 1 + place for place, name in enumerate(self._reads[options["output"]])}
        packed = Arguments(self._stencil.spec.arguments, words)
        return Call(self._function.address, packed.address, (self._function, self._arrays, packed))


@lru_cache(maxsize=128)
def compiled(stencil: Stencil) -> Kernel:
    """Remembered, because a cluster's worker gets the same stencils anew with every task."""
    return Kernel(stencil)


@lru_cache(maxsize=128)
def _function(spec: LoopSpec) -> Function:
    return compile_function(assembly(spec), listing(spec))


def listing(spec: LoopSpec) -> str:
    """The kernel's arithmetic, for people to read. v@2+1 is the input v, one node along axis 2."""
    names: dict[Expr, str] = {}
    lines = [f"{name} is tabulated over the axes {list(axes)}" for name, axes in spec.tables]
    for current in spec.operations:
        names[current] = f"r{len(lines)}" if current.args else describe(current, 0)
        if current.args:
            lines.append(f"{names[current]} = {current.op}({', '.join(names[arg] for arg in current.args)})")
    lines += [f"{name} = {names[value]}" for phase in spec.phases for name, value in phase]
    return "\n".join([*lines, "outputs: " + ", ".join(names[root] for root in spec.roots)]) + "\n"
