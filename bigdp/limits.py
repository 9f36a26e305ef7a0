"""The memory and cores that this process may use: what the machine has, within cgroup and SLURM limits."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

from bigdp.units import parse_bytes

_DEFAULT_SHARE = 0.8  # of the free memory; the rest is for the page cache and for other processes


def default_memory(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """A ceiling for the whole process: what it holds now, and most of what is free."""
    own = _resident()
    return int(own + _DEFAULT_SHARE * (memory_limit(environment, root) - own))


def free_memory() -> int:
    """What this process may take beyond what it holds now."""
    return max(0, default_memory() - _resident())


def memory_limit(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    """The size at which this process would be killed, or start to swap."""
    own = _resident()
    return min([psutil.virtual_memory().available + own, *_cgroup_memory(root, own), *_slurm_memory(environment)])


def _resident() -> int:
    return psutil.Process().memory_info().rss


def default_threads(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min([cores, *_cgroup_cores(root), *_slurm_cores(environment)]))


def _slurm_cores(environment: Mapping[str, str]) -> list[int]:
    values = [environment.get(name, "") for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")]
    return [int(value) for value in values if value.isdigit()][:1]


def _slurm_memory(environment: Mapping[str, str]) -> Iterator[int]:
    """SLURM counts in MiB, and 0 means the whole node."""
    for name, copies in (("SLURM_MEM_PER_NODE", 1), ("SLURM_MEM_PER_CPU", min(_slurm_cores(environment), default=1))):
        if (match := re.fullmatch(r"(\d+)([KMGT]?)", environment.get(name, "").upper())) and int(match[1]):
            yield copies * parse_bytes(f"{match[1]}{match[2] or 'M'}iB")


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's group and all that enclose it, in version 1 and 2: a limit on any of them binds."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                inner = Path(group.lstrip("/"))
                for mount in {controllers, controllers and controller}:
                    yield from (root / "sys/fs/cgroup" / mount / part for part in (inner, *inner.parents))


def _numbers(path: Path) -> list[int]:
    """The numbers in a control file; none if it is absent or says "max"."""
    try:
        return [int(word) for word in path.read_text().split()]
    except (OSError, ValueError):
        return []


def _cgroup_memory(root: Path, own: int) -> Iterator[int]:
    """Each limit, less what others in the group hold. Page cache can be reclaimed, unless it is shared memory."""
    for folder in _cgroup_folders(root, "memory"):
        held = 0
        with suppress(OSError, ValueError):
            found = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
            names = ("total_rss", "total_shmem") if "total_rss" in found else ("anon", "shmem")  # version 1, or 2
            held = max(0, sum(int(found.get(name, 0)) for name in names) - own)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from (limit - held for limit in _numbers(folder / name))


def _cgroup_cores(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root, "cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for quota in (_numbers(folder / "cpu.max"), version_1):
            if len(quota) == 2 and quota[0] > 0:
                yield math.ceil(quota[0] / quota[1])
