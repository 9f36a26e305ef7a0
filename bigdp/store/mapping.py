"""Mapping a file without keeping it open.

Before Python 3.13, each `mmap.mmap` holds a descriptor. A process may usually have 1,024 of those, but 65,530 mappings.
"""

import ctypes
import mmap
import os
import weakref

import numpy as np

_libc = ctypes.CDLL(None, use_errno=True)
_libc.mmap.restype = ctypes.c_void_p
_libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int, ctypes.c_int, ctypes.c_int, ctypes.c_int64]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
_libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
_FAILED = ctypes.c_void_p(-1).value


def map_file(descriptor: int, size: int, *, sequential: bool) -> np.ndarray:
    """The file's bytes, read-only. The mapping ends when the last view of it goes."""
    address = _libc.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)
    if address == _FAILED:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    memory = (ctypes.c_uint8 * size).from_address(address)
    unmap = weakref.finalize(memory, _libc.munmap, address, size)
    unmap.atexit = False  # another exit handler may still read it
    _libc.madvise(address, size, mmap.MADV_SEQUENTIAL if sequential else mmap.MADV_RANDOM)
    return np.frombuffer(memoryview(memory).toreadonly(), np.uint8)
