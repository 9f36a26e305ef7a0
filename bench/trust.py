"""How well `bigdp.check` estimates the error, on problems whose answer is known, and what it costs.

python bench/trust.py            # the table in docs/checking.md, a few minutes
python bench/trust.py --quick    # up to 4D
python bench/trust.py --cost     # a check's time against its solve's, in 6D to 8D
"""

import argparse
import math
import time
import warnings

import harness
import known_answers as known

import bigdp

SCHEMES = ("split", "eno2", "upwind1")
CASES = [
    (known.walker(2), 31),
    (known.detour(), 81),
    (known.braking(2), 41),
    (known.pursuit(2), 41),
    (known.helix(), 31),
    (known.point_mass(), 19),
    (known.pursuit(4), 15),
    (known.game(4), 17),
    (known.walker(6), 11),
    (known.braking(6), 11),
    (known.game(6), 12),
    (known.pursuit(8), 8),
    (known.braking(8), 7),
]
COSTED = [(known.braking(6), 21, "split"), (known.braking(6), 17, "eno2"), (known.game(8), 10, "split")]
FACTOR = 3


def accuracy(answer: known.KnownAnswer, nodes: int) -> tuple[harness.Row, list[float]]:
    """A row of the table, and each scheme's estimate over its true error."""
    row: harness.Row = {"problem": answer.name, "grid": f"{nodes}^{len(answer.lower)}"}
    ratios = []
    for scheme in SCHEMES:
        result = bigdp.solve(answer.problem(nodes, scheme=scheme), progress=False)
        truth = known.edge_error(answer, result, samples=4000)
        estimate = bigdp.check(result, samples=0).error
        row[scheme] = f"{estimate:.2g} / {truth:.2g}"
        ratios.append(estimate / truth)
    return row, ratios


def cost(answer: known.KnownAnswer, nodes: int, scheme: str) -> harness.Row:
    """Processor time on one thread. Both include compiling, unless the kernels are in the cache."""
    began = time.process_time()
    result = bigdp.solve(answer.problem(nodes, scheme=scheme), threads=1, progress=False)
    solved = time.process_time()
    report = bigdp.check(result)
    checked = time.process_time()
    return {
        "problem": answer.name,
        "grid": f"{nodes}^{len(answer.lower)}",
        "scheme": scheme,
        "verdict": report.verdict,
        "solve (s)": solved - began,
        "check (s)": checked - solved,
        "share": (checked - solved) / (solved - began),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--cost", action="store_true")
    args = parser.parse_args()
    warnings.simplefilter("ignore", bigdp.BigdpWarning)  # some grids are too coarse on purpose
    if args.cost:
        harness.report("check_cost", [cost(*case) for case in COSTED], update_docs=False)
        return
    measured = [accuracy(answer, nodes) for answer, nodes in CASES if len(answer.lower) <= 4 or not args.quick]
    harness.report("trust", [row for row, _ in measured], update_docs=False)
    ratios = [ratio for _, own in measured for ratio in own]
    near = sum(1 / FACTOR <= ratio <= FACTOR for ratio in ratios)
    print(f"Of {len(ratios)} estimates, {near} are within a factor of {FACTOR}, and {ratios.count(math.inf)} are inf.")


if __name__ == "__main__":
    main()
