"""Solve on SLURM nodes, each of which runs one dask worker. Needs `pip install dask-jobqueue`.

    python scripts/dask_slurm.py configs/game8d.toml --set grid.shape=25 --store /scratch/game8d.zarr \\
        --nodes 16 --cores 64 --node-memory 256GB --interface ib0

Options that are not listed below go to `bigdp solve`. Run it from a machine that the nodes can reach and that sees the
store under the same path. If it ends early, the same command resumes.
"""

import argparse
import sys

from dask_jobqueue import SLURMCluster

from bigdp.cli.main import main as bigdp


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--nodes", type=int, required=True)
    parser.add_argument("--cores", type=int, required=True, help="of each node")
    parser.add_argument("--node-memory", required=True, help="such as 256GB")
    parser.add_argument("--walltime", default="12:00:00", help="of each worker's job")
    parser.add_argument("--partition")
    parser.add_argument("--account")
    parser.add_argument("--interface", help="the network that only the cluster can reach, such as ib0")
    args, for_solve = parser.parse_known_args()
    with SLURMCluster(
        cores=args.cores,
        processes=1,  # one large window per node reads less of its neighbours than several small ones
        memory=args.node_memory,
        walltime=args.walltime,
        queue=args.partition,
        account=args.account,
        interface=args.interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        # Adaptive between equal bounds, so that a job that reaches its wall time is replaced.
        cluster.adapt(minimum_jobs=args.nodes, maximum_jobs=args.nodes)
        return bigdp(["solve", *for_solve, "--scheduler", cluster.scheduler_address])


if __name__ == "__main__":
    sys.exit(main())
