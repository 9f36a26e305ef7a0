"""Speed and memory in RAM on a grid about ten times larger."""

import harness

CASES = [("air3d", 200, 430), ("car4d", 60, 107), ("car5d", 28, 44), ("game8d", 8, 11)]
WORK = {"upwind1": 3e9, "eno2": 7e8}  # node-steps in a run


def measure(config: str, size: int, scheme: str) -> harness.Row:
    steps = max(8, round(WORK[scheme] / harness.problem(config, size).grid.size))
    return harness.in_fresh_process("solve_one.py", config=config, shape=size, scheme=scheme, steps=steps, warm_up=True)


def rows(quick: bool) -> list[harness.Row]:
    table = []
    for config, small, large in CASES[1:2] if quick else CASES:
        for scheme in WORK:
            first, second = measure(config, small, scheme), measure(config, large, scheme)
            table.append({
                "problem": f"{config} {small} to {large}",
                "scheme": scheme,
                "nodes, ratio": second["nodes"] / first["nodes"],
                "small M/s": first["rate"] / 1e6,
                "large M/s": second["rate"] / 1e6,
                "time per node-step": f"{first['rate'] / second['rate'] - 1:+.0%}",
                "bytes a node, large": (second["peak"] - second["interpreter"]) / second["nodes"],
            })  # fmt: skip
    return table
