"""A cluster that starts its workers on demand, on loopback."""

import store_cases as cases
from distributed import Client, LocalCluster
from small_machine import same_bits

import bigdp


def test_a_cluster_that_scales_from_zero_gets_a_worker(tmp_path):
    problem = cases.problem()
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="250ms", wait_count=40)
        result = bigdp.solve(problem, store=tmp_path / "s.zarr", client=client, max_time=120, progress=False)
    assert same_bits(result.values, cases.uninterrupted(problem))
