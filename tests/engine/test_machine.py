import pytest

import bigdp
from bigdp.machine import DiskSpeed, Machine, detect, this_machine


def write(folder, **files):
    folder.mkdir(parents=True)
    for name, text in files.items():
        (folder / name).write_text(f"{text}\n")


def test_a_server_with_two_sockets_is_detected(tmp_path):
    caches = [(1, "Data", "48K", "0,64"), (1, "Instruction", "32K", "0,64"), (2, "Unified", "1024K", "0,64"),
              (3, "Unified", "98304K", "0-7,64-71")]  # fmt: skip
    for number, (level, kind, size, cpus) in enumerate(caches):
        write(tmp_path / f"cpu/cpu0/cache/index{number}", level=level, type=kind, size=size, shared_cpu_list=cpus)
    for cpu in range(4):
        write(tmp_path / f"cpu/cpu{cpu}/topology", physical_package_id=cpu // 2)
        write(tmp_path / f"node/node{cpu}")
    machine = detect(tmp_path)
    assert (machine.core_cache, machine.shared_cache, machine.shared_cache_cpus) == (2**20, 96 * 2**20, 16)
    assert (machine.numa_nodes, machine.memory_bandwidth) == (4, 2 * Machine().memory_bandwidth)
    assert (machine.cache_for(2), machine.cache_for(64)) == (96 * 2**20, 4 * 96 * 2**20)
    assert (machine.bandwidth_for(1), machine.bandwidth_for(64)) == (machine.core_bandwidth, machine.memory_bandwidth)
    assert (machine.io_threads_for(2), machine.io_threads_for(64)) == (4, 16)


def test_typical_figures_stand_in_where_nothing_is_reported(tmp_path):
    assert detect(tmp_path) == Machine(register_bytes=this_machine().register_bytes)


def test_any_figure_can_be_overridden(monkeypatch):
    monkeypatch.setenv("BIGDP_MACHINE", "vector_bytes=64, shared_cache = 8MiB,disk_write=400MB/s, io_threads=2,")
    machine = this_machine()
    assert (machine.vector_bytes, machine.shared_cache, machine.io_threads_for(64)) == (64, 2**23, 2)
    assert machine.disk_speed(DiskSpeed(1e9, 1e9)) == DiskSpeed(1e9, 4e8)


@pytest.mark.parametrize("text", ["cache=1MB", "core_cache", "core_cache=big", "vector_bytes=24", "disk_read=0"])
def test_a_bad_override_is_refused(monkeypatch, text):
    monkeypatch.setenv("BIGDP_MACHINE", text)
    with pytest.raises(bigdp.BigdpError, match="BIGDP_MACHINE"):
        this_machine()
