"""The memory and cores that this process may use: what the machine has, within cgroup and SLURM limits."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from bigdp.errors import InputError
from bigdp.model import checks
from bigdp.units import format_bytes, parse_bytes

MAX_THREADS = 1024
_DEFAULT_SHARE = 0.8
_BYTES_PER_THREAD = 2**19


@dataclass(frozen=True)
class Resources:
    memory: int  # the ceiling on the resident size of the whole process
    threads: int
    baseline: int  # what the process takes before any grid data
    workers: int = 1  # processes like this one
    workers_per_host: float = 1  # these share one disk, or one link to the file system

    @property
    def spare(self) -> int:
        """Bytes left for a method's own buffers."""
        return self.memory - self.baseline

    def too_small(self, needed: int) -> InputError:
        """The refusal when a method needs at least that many spare bytes."""
        # The margin is for the baseline, which differs a little from one process to the next.
        megabytes = math.ceil((self.baseline + needed) / 1e6) + 12
        return InputError(
            f"memory is {format_bytes(self.memory)}, which is too small for this problem. The smallest budget that "
            f"works is {megabytes}MB, of which Python and the compiler take {format_bytes(self.baseline)}."
        )


def local_resources(memory: Any, threads: Any) -> Resources:
    count = default_threads() if threads is None else checks.whole(threads, "threads")
    if count > MAX_THREADS:
        raise InputError(f"threads is {count}, past the limit of {MAX_THREADS}; use one per core.")
    return Resources(default_memory() if memory is None else parse_bytes(memory), count, baseline(count))


def baseline(threads: int) -> int:
    """This process as it is now, and what compiling, a store and the threads will add to it."""
    import numba  # noqa: F401  (imported to be measured)

    return psutil.Process().memory_info().rss + 125 * 10**6 + threads * _BYTES_PER_THREAD


def default_memory(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> int:
    own = psutil.Process().memory_info().rss
    limits = [psutil.virtual_memory().available + own, *_cgroup_memory(root, own), *_slurm_memory(environment)]
    return int(own + _DEFAULT_SHARE * (min(limits) - own))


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
    """Each limit, less what the group's other processes hold. Page cache can be reclaimed, so it does not count."""
    for folder in _cgroup_folders(root, "memory"):
        held = 0
        with suppress(OSError):
            found = re.findall(r"^(?:anon|total_rss) (\d+)$", (folder / "memory.stat").read_text(), re.MULTILINE)
            held = max(0, sum(map(int, found)) - own)
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from (limit - held for limit in _numbers(folder / name))


def _cgroup_cores(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root, "cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for quota in (_numbers(folder / "cpu.max"), version_1):
            if len(quota) == 2 and quota[0] > 0:
                yield math.ceil(quota[0] / quota[1])
