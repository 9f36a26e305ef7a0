"""Code that fetches a node's neighbours along one axis, with ghost cells past the edge of the grid.

Across rows, ghosts are made in scratch rows beforehand, so the loop that uses them has no branch. Inside a row they are
made in registers. On a periodic axis, neighbours wrap instead.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from llvmlite import ir

from bigdp.chunking import Chunking
from bigdp.expr.graph import Expr, minimum, symbol
from bigdp.kernels.native.vector import Code, Int, Value, Variable
from bigdp.machine import this_machine

Taps = dict[int, Value]  # by distance along the axis; 0 is the node itself
Ghost = Callable[[Value, Value, Value], Value]  # a ghost rule's code: of the edge, the node inside it, and how far past
_FAR_SHARE = 0.25  # of a core's own cache: neighbours this far off have left it
_ALWAYS_FAR_BYTES = 2**17  # whatever the cache, since a needless prefetch costs much less than a missing one
_PREFETCH_BYTES = 512
_PREFETCHED_HALO = 2  # most vectors of a long shift read no farther


@dataclass(frozen=True)
class Geometry:
    """The chunks of a grid, and how far a stencil reaches along the axis in hand."""

    chunking: Chunking
    wraps: tuple[bool, ...]
    halo: int

    @property
    def offsets(self) -> list[int]:
        return [k for k in range(-self.halo, self.halo + 1) if k]

    def stride(self, axis: int) -> int:
        """Nodes from one index to the next, inside a chunk."""
        return math.prod(self.chunking.chunk[axis + 1 :])


@dataclass(frozen=True)
class Place:
    """A chunk, and the array that holds the address of every chunk of the stencil's input."""

    chunk: Int
    addresses: Int


@dataclass(frozen=True)
class Block:
    """The nodes from `begin` to `end` of a row of `length`. They fill at most `vectors` vectors."""

    begin: Int
    end: Int
    length: Int
    vectors: int


def chunk_box(chunking: Chunking, chunk: Int) -> tuple[list[Int], list[Int]]:
    """A chunk's first node on each axis, and how many it has there, padding aside."""
    counts, widths = chunking.counts, chunking.chunk
    origin = [chunk // math.prod(counts[a + 1 :]) % counts[a] * widths[a] for a in range(len(counts))]
    return origin, [(count - start).at_most(width) for count, start, width in zip(chunking.shape, origin, widths)]


def distance(code: Code, geometry: Geometry, place: Place, axis: int, start: Int, end: Int) -> Int:
    """Bytes from the node at index `start` of an axis to the one at `end`, which may be in another chunk."""
    chunking, step = geometry.chunking, geometry.stride(axis) * code.node_bytes
    if chunking.counts[axis] == 1:
        return (end - start) * step
    width = chunking.chunk[axis]
    other = place.chunk + (end // width - start // width) * math.prod(chunking.counts[axis + 1 :])
    between = code.word(place.addresses, other) - code.word(place.addresses, place.chunk)
    return between + (end % width - start % width) * step


def _on_grid(geometry: Geometry, axis: int, index: Int) -> Int:
    count = geometry.chunking.shape[axis]
    return (index + count) % count if geometry.wraps[axis] else index.at_least(0).at_most(count - 1)


class OuterAxis:
    """An axis outside the row, where all lanes share one index. Made once for each index."""

    def __init__(self, code: Code, geometry: Geometry, place: Place, axis: int, index: Int, ghost: Ghost) -> None:
        self._code, self._geometry, self._axis, self._ghost = code, geometry, axis, ghost
        last, halo = geometry.chunking.shape[axis] - 1, geometry.halo

        def to(end: Int) -> Int:
            return distance(code, geometry, place, axis, index, _on_grid(geometry, axis, end))

        self._distances = {k: to(index + k) for k in geometry.offsets}
        self._gaps = {-1: index, 1: last - index}  # nodes between this one and each edge
        self._inner = {-1: to(index.at_most(halo) * -1 + index + 1), 1: to((last - index).at_most(halo) + index - 1)}

    def rows(self, start: Int, block: Block) -> dict[int, Int]:
        """Where each neighbour of the row at `start` begins. Those past an edge are ghosts, valid for this block."""
        code, geometry = self._code, self._geometry
        rows = {k: Variable(code, (start + self._distances[k]).value) for k in geometry.offsets}
        edges = () if geometry.wraps[self._axis] else (-1, 1)
        for side in edges:
            with code.ir.if_then(self._gaps[side] < geometry.halo, likely=False):
                ghosts, size = self._ghost_rows(start, block, side)
                for k in range(1, geometry.halo + 1):
                    beyond, row = k - self._gaps[side], rows[side * k]
                    row.set(code.ir.select(beyond > 0, (ghosts + (beyond - 1) * size).value, row.get()))
        return {k: Int(code, row.get()) for k, row in rows.items()}

    def _ghost_rows(self, start: Int, block: Block, side: int) -> tuple[Int, int]:
        """Where the first would begin if it were a whole row, and the bytes from one to the next."""
        code, halo = self._code, self._geometry.halo
        vectors = block.vectors + 1  # a row's last vector may begin before its last block does
        size = vectors * code.lanes * code.node_bytes
        ghosts = code.address(code.stack(ir.ArrayType(code.vector, halo * vectors)))
        ghosts += (code.lanes - block.begin) * code.node_bytes
        with code.repeat(block.begin, block.end, lambda: code.lanes) as node:
            offset = node.at_most(block.length - code.lanes) * code.node_bytes
            edge = code.load_nodes(start + self._distances[side * halo], offset)  # that tap was clamped to the edge
            inner = code.load_nodes(start + self._inner[side], offset)
            for k in range(halo):
                code.store_nodes(self._ghost(edge, inner, code.number(k + 1)), ghosts + k * size, offset)
        return ghosts, size

    def taps(self, rows: dict[int, Int], offset: Int) -> Taps:
        code, geometry = self._code, self._geometry
        reach = geometry.halo * math.prod(geometry.chunking.shape[self._axis + 1 :]) * code.node_bytes
        if reach >= min(_FAR_SHARE * this_machine().core_cache, _ALWAYS_FAR_BYTES):
            for side in (-1, 1):
                code.prefetch(rows[side * min(geometry.halo, _PREFETCHED_HALO)], offset + _PREFETCH_BYTES)
        return {k: code.load_nodes(row, offset) for k, row in rows.items()}


def edge_tables(axis: int, count: int, halo: int) -> dict[str, Expr]:
    """What `row_taps` looks up. Masks are negative where they hold, since a blend reads the sign bit alone."""
    index = symbol(f"i{axis}")
    gaps = {-1: index, 1: (count - 1) - index}
    tables = {f"past{axis}{side * k:+d}": gap - k for side, gap in gaps.items() for k in range(1, halo + 1)}
    nearer = minimum(*gaps.values())
    return tables | {f"past{axis}_{k}": nearer - k for k in range(2, halo + 1)}


def row_taps(
    code: Code, geometry: Geometry, axis: int, here: Int, near: Callable[[tuple[int, ...]], Value],
    table: Callable[[str], Value], ghost: Ghost,
) -> Taps:  # fmt: skip
    """For an axis inside the row, where lanes differ. `near(sides)` is whether any lane is near those edges."""
    step, count, halo = geometry.stride(axis) * code.node_bytes, geometry.chunking.shape[axis], geometry.halo
    loaded = {k: code.load_nodes(here, k * step) for k in range(-halo, halo + 1)}
    taps = {k: Variable(code, loaded[k]) for k in geometry.offsets}

    def past(k: int) -> Value:
        """Minus the number of nodes by which tap k lies past the edge."""
        return table(f"past{axis}{k:+d}")

    def ghosts(sides: tuple[int, ...]) -> dict[int, Value]:
        """With both sides, each lane works from the edge that it is near."""

        def outward(k: int) -> Value:
            toward = loaded[sides[-1] * k]
            return code.where_negative(past(-halo), loaded[-k], toward) if len(sides) == 2 and k else toward

        beyond = [table(f"past{axis}_{k}") if len(sides) == 2 else past(sides[0] * k) for k in range(2, halo + 1)]
        edge, inner = loaded[0], outward(-1)
        if beyond:
            gap = code.ir.fadd(beyond[0], code.number(2))
            for k in range(1, halo):
                is_there = code.ir.fcmp_ordered("==", gap, code.number(k))
                edge, inner = (
                    code.ir.select(is_there, outward(k), edge),
                    code.ir.select(is_there, outward(k - 1), inner),
                )
        values = [ghost(edge, inner, nodes) for nodes in (code.number(1), *map(code.ir.fneg, beyond))]
        return {side * k: value for side in sides for k, value in enumerate(values, 1)}

    # On a short axis most vectors are near both edges, and one set of ghosts can serve the two.
    is_short = count * geometry.stride(axis) < 3 * code.lanes and count >= 2 * halo
    for sides in [(-1, 1)] if is_short else [(-1,), (1,)]:
        with code.ir.if_then(near(sides)):
            own = [side * k for side in sides for k in range(1, halo + 1)]
            wrapped = {
                k: code.load_nodes(here, (k - count if k > 0 else k + count) * step)
                for k in own
                if geometry.wraps[axis]
            }
            for k, outside in (wrapped or ghosts(sides)).items():
                taps[k].set(code.where_negative(past(k), outside, loaded[k]))
    return {k: tap.get() for k, tap in taps.items()}


def long_row_taps(
    code: Code, geometry: Geometry, place: Place, here: Int, index: Int, is_inside: Value, ghost: Ghost
) -> Taps:
    """For a last axis that is cut or very long. At the ends of a chunk, neighbours are gathered one at a time."""
    axis, halo, size = len(geometry.wraps) - 1, geometry.halo, code.itemsize
    last = geometry.chunking.shape[axis] - 1
    buffer = code.address(code.stack(ir.ArrayType(code.scalar, code.lanes + 2 * halo)))
    taps = {k: Variable(code, code.load_nodes(here, k * code.node_bytes)) for k in geometry.offsets}

    def fetch(at: Int) -> Value:
        return code.splat(code.load_node(here, distance(code, geometry, place, axis, index, at)))

    with code.ir.if_then(code.ir.xor(is_inside, ir.Constant(is_inside.type, 1)), likely=False):
        with code.repeat(0, code.lanes + 2 * halo) as slot:
            wanted = index + slot - halo
            found = _on_grid(geometry, axis, wanted)
            value = fetch(found)
            if not geometry.wraps[axis]:
                beyond = (0 - wanted).at_least(wanted - last).at_least(0)
                inner = found + (0 - wanted).at_least(0).at_most(1) - (wanted - last).at_least(0).at_most(1)
                value = code.ir.select(beyond > 0, ghost(value, fetch(inner), code.float_of(beyond)), value)
            code.store(code.lane(value, 0), buffer, slot * size)
        for k, tap in taps.items():
            tap.set(code.load(buffer, (halo + k) * size))
    return {k: tap.get() for k, tap in taps.items()}
