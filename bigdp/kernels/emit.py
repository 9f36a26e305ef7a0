"""Expressions as vector instructions."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence, Set
from functools import partial

from llvmlite import ir

from bigdp.expr.graph import Expr, walk
from bigdp.expr.samples import Samples
from bigdp.expr.search import Search
from bigdp.kernels.native.vector import I64, Code, Int, Value
from bigdp.kernels.search_loop import emit_search
from bigdp.kernels.symbols import RARELY

_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg", "and": "and_", "or": "or_",
                 "select": "select"}  # fmt: skip
_INTRINSICS = {"abs": "fabs", **{name: name for name in ("sqrt", "floor", "ceil", "rint", "copysign")}}
_KEEP_FINITE = {"min", "max", "neg", "abs", "add", "sub"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
_EXACT_INDICES = 2**24  # float32 counts exactly up to here


class Emitter:
    """Emits each node of some expressions once. They must have been through `lowering.lower`.

    `leaf` supplies a symbol's vector when it is first needed, and `arrays` the address of each Samples.
    `finite` names the symbols that are always finite, for which min and max are one instruction.
    """

    def __init__(
        self, code: Code, roots: Sequence[Expr], leaf: Callable[[str], Value], arrays: Mapping[Samples, Int],
        finite: Set[str],
    ) -> None:  # fmt: skip
        self._code, self._leaf, self._arrays = code, leaf, arrays
        order = walk(roots)
        uses = Counter([*roots, *(arg for current in order for arg in current.args)])
        self._finite: set[Expr] = set()
        self._fused: dict[Expr, Expr] = {}  # a sum, and the product that is computed inside it
        for current in order:
            keeps_finite = current.op in _KEEP_FINITE and self._finite.issuperset(current.args)
            if keeps_finite or current.op == "const" or (current.op == "symbol" and current.value in finite):
                self._finite.add(current)
            products = [arg for arg in current.args if arg.op == "mul" and uses[arg] == 1]
            if current.op in ("add", "sub") and products:
                self._fused[current] = products[-1]
        self._inside_sums = set(self._fused.values())
        self.values: dict[Expr, Value] = {}

    def emit(self, root: Expr) -> Value:
        self.prepare([root])
        return self.values[root]

    def prepare(self, roots: Sequence[Expr]) -> None:
        for current in walk(roots, self.values.__contains__):
            if current not in self.values and current not in self._inside_sums:
                self.values[current] = self._fuse(current) if current in self._fused else self._single(current)

    def _fuse(self, current: Expr) -> Value:
        product = self._fused[current]
        is_second = current.args[1] is product
        a, b, c = (self.values[arg] for arg in (*product.args, current.args[0 if is_second else 1]))
        if current.op == "sub":
            a, c = (self._code.ir.fneg(a), c) if is_second else (a, self._code.ir.fneg(c))
        return self._code.intrinsic("fmuladd", a, b, c)

    def _single(self, current: Expr) -> Value:
        code, op, args = self._code, current.op, [self.values[arg] for arg in current.args]
        if op == "symbol":
            return self._leaf(current.value)
        if op == "const":
            return code.number(current.value)
        if op in _INSTRUCTIONS:
            return getattr(code.ir, _INSTRUCTIONS[op])(*args)
        if op in _INTRINSICS:
            return code.intrinsic(_INTRINSICS[op], *args)
        if op in _COMPARISONS:
            return code.ir.fcmp_ordered(_COMPARISONS[op], *args)
        if op == "not":
            return code.ir.xor(args[0], ir.Constant(args[0].type, [1] * code.lanes))
        if op in ("min", "max"):
            return self._extreme(current)
        if op == RARELY:
            return args[0]
        if op == "minmod":
            return code.minmod(*args)
        if op == "take":
            return self._gather(current.value, args)
        if op == "search":
            return emit_search(code, current.value, args, partial(self._search_body, current.value))
        if op == "power_of_two":
            return self._power_of_two(args[0])
        return code.by_lane(lambda *lanes: code.call(op + "f" * (code.itemsize == 4), *lanes), *args)

    def _search_body(self, search: Search, leaves: dict[str, Value], first: Int) -> Value:
        """Entries of neighbouring members lie side by side, so they are loaded and not gathered."""
        code = self._code
        emitter = Emitter(code, [search.body], leaves.__getitem__, self._arrays, set())
        for current in walk([search.body]):
            if current.op == "take" and current.args[-1] is search.member:
                start = first
                for row in current.args[:-1]:
                    start += Int(code, code.ir.fptosi(code.lane(emitter.emit(row), 0), I64)) * search.count
                emitter.values[current] = code.load(self._arrays[current.value], start * code.itemsize)
        return emitter.emit(search.body)

    def _extreme(self, current: Expr) -> Value:
        """NaN if either side is, as in numpy: the instruction alone would swallow a NaN in its first operand."""
        code = self._code
        first, second = sorted(current.args, key=lambda arg: arg not in self._finite)
        a, b = self.values[first], self.values[second]
        result = code.smaller(a, b) if current.op == "min" else code.larger(a, b)
        return result if first in self._finite else code.ir.select(code.ir.fcmp_unordered("uno", a, a), a, result)

    def _gather(self, samples: Samples, indices: list[Value]) -> Value:
        """Indices are clamped, so that even NaN reads inside the array. A large array's place is found in integers."""
        code, shape = self._code, samples.values.shape
        inside = [code.smaller(code.larger(k, code.number(0)), code.number(n - 1)) for k, n in zip(indices, shape)]
        if samples.values.size <= _EXACT_INDICES:
            flat = code.number(0)
            for index, count in zip(inside, shape):
                flat = code.intrinsic("fmuladd", flat, code.number(count), index)
            inside, shape = [flat], (samples.values.size,)

        def load(*place: Value) -> Value:
            entry = code.int(0)
            for index, count in zip(place, shape):
                entry = entry * count + Int(code, code.ir.fptosi(index, I64))
            return code.load_one(self._arrays[samples], entry * code.itemsize)

        return code.by_lane(load, *inside)

    def _power_of_two(self, exponent: Value) -> Value:
        """Adding 2**fraction bits leaves the biased exponent in the low bits, from where it is shifted into place."""
        code = self._code
        fraction, bias = (23, 127) if code.itemsize == 4 else (52, 1023)
        low_bits = code.ir.bitcast(code.ir.fadd(exponent, code.number(2.0**fraction + bias)), code.bits)
        return code.ir.bitcast(code.ir.shl(low_bits, ir.Constant(code.bits, [fraction] * code.lanes)), code.vector)
