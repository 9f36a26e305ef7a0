"""The reachability scheme written the slow, plain way, straight from its definition, to check the kernels against."""

import numpy as np

HALO = {"upwind1": 1, "eno2": 2, "weno3": 2, "eno3": 3, "weno5": 3}


def padded(values, halo, periodic):
    """Ghost cells along the first axis."""
    if periodic:
        return values[np.arange(-halo, len(values) + halo) % len(values)]
    low = [values[0] + k * np.sign(values[0]) * abs(values[0] - values[1]) for k in range(halo, 0, -1)]
    high = [values[-1] + k * np.sign(values[-1]) * abs(values[-1] - values[-2]) for k in range(1, halo + 1)]
    return np.concatenate([low, values, high])


def one_sided(scheme, d, upwind_is_left):
    """`d` are divided differences, from the farthest upwind; the middle one ends at the node."""

    def farther(a, b):  # ties go to the left of the grid
        return abs(a) <= abs(b) if upwind_is_left else abs(a) < abs(b)

    if scheme == "upwind1":
        return d[0]
    if scheme in ("eno2", "weno3"):
        options = [(3 * d[1] - d[0]) / 2, (d[1] + d[2]) / 2]
        if scheme == "eno2":
            return np.where(farther(d[1] - d[0], d[2] - d[1]), *options)
        weights = [1 / ((d[1] - d[0]) ** 2 + 1e-6) ** 2, 2 / ((d[2] - d[1]) ** 2 + 1e-6) ** 2]
    else:
        a, b, c, e, f = d
        options = [(2 * a - 7 * b + 11 * c) / 6, (-b + 5 * c + 2 * e) / 6, (2 * c + 5 * e - f) / 6]
        bends = [a - 2 * b + c, b - 2 * c + e, c - 2 * e + f]
        if scheme == "eno3":
            far = np.where(farther(bends[0], bends[1]), options[0], options[1])
            return np.where(farther(c - b, e - c), far, np.where(farther(bends[1], bends[2]), options[1], options[2]))
        tilts = [a - 4 * b + 3 * c, b - e, 3 * c - 4 * e + f]
        weights = [w / (13 / 12 * s**2 + t**2 / 4 + 1e-6) ** 2 for w, s, t in zip((0.1, 0.6, 0.3), bends, tilts)]
    return sum(w * option for w, option in zip(weights, options)) / sum(weights)


def derivatives(values, grid, axis, scheme):
    halo, count = HALO[scheme], grid.shape[axis]
    d = np.diff(padded(np.moveaxis(values, axis, 0), halo, axis in grid.periodic), axis=0) / grid.spacing[axis]
    d = [d[k : k + count] for k in range(2 * halo)]
    return [
        np.moveaxis(side, 0, axis) for side in (one_sided(scheme, d[:-1], True), one_sided(scheme, d[:0:-1], False))
    ]


def step(values, grid, scheme, dt, hamiltonian, speeds):
    """`hamiltonian(share, p)` and `speeds(share)` are taken that share of the way through the step."""

    def euler(v, share):
        sides = [derivatives(v, grid, axis, scheme) for axis in range(grid.ndim)]
        dissipation = sum(speed * (right - left) / 2 for speed, (left, right) in zip(speeds(share), sides))
        return v + dt * (hamiltonian(share, [(left + right) / 2 for left, right in sides]) + dissipation)

    first = euler(values, 0)
    if scheme == "upwind1":
        return first
    if scheme == "eno2":
        return (values + euler(first, 1)) / 2
    return values / 3 + 2 / 3 * euler(0.75 * values + 0.25 * euler(first, 1), 0.5)


def mesh(grid):
    return np.meshgrid(*grid.axes, indexing="ij")
