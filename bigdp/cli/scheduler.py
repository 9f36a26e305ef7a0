"""Connecting to the Dask scheduler that `--scheduler` names."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from bigdp.errors import BigdpError, InputError

CONNECT_SECONDS = 10.0


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client for the length of the block, or None if there is no address."""
    if address is None:
        yield None
        return
    from distributed import Client

    _check_address(address)
    try:
        client = Client(address, timeout=CONNECT_SECONDS)
    except Exception as error:  # besides OSError, whatever the reply of something that is no scheduler causes
        raise BigdpError(
            f"Cannot connect to a Dask scheduler at {address} ({error or type(error).__name__}). Check the address, "
            "and that `dask scheduler` is running there."
        ) from None
    with client:
        yield client


def _check_address(address: str) -> None:
    from distributed.comm import get_address_host_port

    try:
        host, port = get_address_host_port(address, strict=False)
    except (ValueError, RuntimeError):
        host, port = "", 0
    if not host or not 0 < port < 2**16:
        raise InputError(f'scheduler is {address!r}, but must be a Dask address such as "tcp://host:8786".')
