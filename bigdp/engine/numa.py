"""Spreading a block of memory over the NUMA nodes that the compute threads run on.

Linux puts a page on the node of the thread that first touches it. A slot holds another chunk, for other threads, every
few moments, so no node is the right one; what matters is that one node's memory does not serve them all.
"""

import ctypes
import os
import platform
from pathlib import Path

from bigdp.machine import this_machine

_SYSTEM_CALLS = {"x86_64": (237, 239), "aarch64": (235, 236)}  # mbind and get_mempolicy, which libc does not wrap
_DEFAULT_POLICY, _INTERLEAVE = 0, 3
_MASK_BITS = 1024  # the most nodes that Linux is built for


def spread_over_nodes(address: int, size: int) -> None:
    """For a page-aligned block that has not been touched. It does nothing where that is not needed, or not allowed."""
    if this_machine().numa_nodes > 1 and hasattr(os, "sched_getaffinity"):
        nodes = nodes_of(os.sched_getaffinity(0), Path("/sys/devices/system"))
        if len(nodes) > 1:
            interleave(address, size, nodes)


def nodes_of(cpus: set[int], system: Path) -> set[int]:
    links = (link for cpu in cpus for link in system.glob(f"cpu/cpu{cpu}/node[0-9]*"))
    return {int(link.name.removeprefix("node")) for link in links}


def interleave(address: int, size: int, nodes: set[int]) -> bool:
    """Whether it was done. A policy that the user has set, as with numactl, is left to stand."""
    if platform.system() != "Linux" or platform.machine() not in _SYSTEM_CALLS:
        return False
    mbind, get_mempolicy = _SYSTEM_CALLS[platform.machine()]
    policy = ctypes.c_int()
    if _system_call(get_mempolicy, ctypes.addressof(policy), 0, 0, 0, 0) or policy.value != _DEFAULT_POLICY:
        return False
    mask = ctypes.create_string_buffer(sum(1 << node for node in nodes).to_bytes(_MASK_BITS // 8, "little"))
    return _system_call(mbind, address, size, _INTERLEAVE, ctypes.addressof(mask), _MASK_BITS, 0) == 0


def _system_call(*words: int) -> int:
    return int(ctypes.CDLL(None).syscall(*map(ctypes.c_long, words)))
