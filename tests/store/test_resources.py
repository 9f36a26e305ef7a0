"""Default memory and threads under cgroups, SLURM and CPU affinity."""

import os
from types import SimpleNamespace

import psutil
import pytest

from bigdp.limits import default_memory, default_threads

GIB, OWN = 2**30, 2**27
V1 = "5:memory:/slurm/job\n4:cpu,cpuacct:/slurm/job\n1:name=systemd:/\n0::/\n"
V2 = "0::/slurm/job\n"


@pytest.fixture(autouse=True)
def big_machine(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(48)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 128)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=256 * GIB - OWN))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda process: SimpleNamespace(rss=OWN))


def tree(root, groups, files):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | ({"proc/self/cgroup": groups} if groups else {})).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n".replace("\n\n", "\n"))
    return root


@pytest.mark.parametrize(("groups", "files", "environment", "gibibytes"), [
    (None, {}, {}, 256),
    (V2, {"slurm/job/memory.max": "max"}, {}, 256),
    (V2, {"slurm/job/memory.max": 8 * GIB}, {}, 8),
    (V2, {"slurm/job/memory.max": 8 * GIB, "slurm/memory.max": 4 * GIB}, {}, 4),
    (V2, {"slurm/job/memory.max": 8 * GIB, "slurm/job/memory.high": 6 * GIB}, {}, 6),
    (V2, {"slurm/memory.max": 8 * GIB, "slurm/memory.stat": f"anon {3 * GIB + OWN}\nfile {4 * GIB}"}, {}, 5),
    (V2, {"slurm/memory.max": 8 * GIB, "slurm/memory.stat": f"anon {OWN}\nfile {4 * GIB}\nshmem {3 * GIB}"}, {}, 5),
    (V1, {"memory/memory.limit_in_bytes": 8 * GIB,
          "memory/memory.stat": f"shmem {GIB}\ntotal_rss {OWN}\ntotal_shmem {2 * GIB}"}, {}, 6),
    (V2, {"other/memory.max": GIB}, {}, 256),
    ("0::/\n", {"memory.max": 2 * GIB}, {}, 2),
    (V1, {"memory/slurm/job/memory.limit_in_bytes": 9223372036854771712}, {}, 256),
    (V1, {"memory/slurm/job/memory.limit_in_bytes": 8 * GIB}, {}, 8),
    (V1, {"memory/memory.limit_in_bytes": 8 * GIB, "memory/memory.stat": f"rss 1\ntotal_rss {GIB + OWN}"}, {}, 7),
    (None, {}, {"SLURM_MEM_PER_NODE": "4096"}, 4),
    (None, {}, {"SLURM_MEM_PER_NODE": "16G"}, 16),
    (None, {}, {"SLURM_MEM_PER_NODE": "0"}, 256),
    (None, {}, {"SLURM_MEM_PER_NODE": "lots"}, 256),
    (None, {}, {"SLURM_MEM_PER_CPU": "2048", "SLURM_CPUS_PER_TASK": "6", "SLURM_CPUS_ON_NODE": "12"}, 12),
    (V2, {"slurm/job/memory.max": 2 * GIB}, {"SLURM_MEM_PER_NODE": "4096"}, 2),
])  # fmt: skip
def test_default_memory_is_most_of_the_tightest_limit(tmp_path, groups, files, environment, gibibytes):
    assert default_memory(environment, tree(tmp_path, groups, files)) == int(OWN + 0.8 * (gibibytes * GIB - OWN))


@pytest.mark.parametrize(("groups", "files", "environment", "threads"), [
    (None, {}, {}, 48),
    (V2, {"slurm/job/cpu.max": "max 100000"}, {}, 48),
    (V2, {"slurm/job/cpu.max": "400000 100000", "slurm/cpu.max": "250000 100000"}, {}, 3),
    ("0::/\n", {"cpu.max": "20000 100000"}, {}, 1),
    (V1, {"cpu,cpuacct/slurm/job/cpu.cfs_quota_us": -1, "cpu,cpuacct/slurm/job/cpu.cfs_period_us": 100000}, {}, 48),
    (V1, {"cpu,cpuacct/slurm/cpu.cfs_quota_us": 600000, "cpu,cpuacct/slurm/cpu.cfs_period_us": 100000}, {}, 6),
    (V1, {"cpu/cpu.cfs_quota_us": 200000, "cpu/cpu.cfs_period_us": 100000}, {}, 2),
    (None, {}, {"SLURM_CPUS_PER_TASK": "8", "SLURM_CPUS_ON_NODE": "32"}, 8),
    (None, {}, {"SLURM_CPUS_ON_NODE": "32"}, 32),
    (None, {}, {"SLURM_CPUS_PER_TASK": "64"}, 48),
    (None, {}, {"SLURM_CPUS_PER_TASK": ""}, 48),
])  # fmt: skip
def test_default_threads_are_the_fewest_allowed(tmp_path, groups, files, environment, threads):
    assert default_threads(environment, tree(tmp_path, groups, files)) == threads
