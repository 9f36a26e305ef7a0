"""The reachability benchmarks in RAM. Run them on an otherwise idle machine.

python bench/run.py            # quick: smaller grids, a few minutes
python bench/run.py --full     # the figures in the docs, about 30 minutes
"""

import argparse
import importlib

import charts
import harness

SECTIONS = ["compare", "published", "scaling", "threads", "startup", "accuracy"]
CHARTS = {"compare": charts.speed, "accuracy": charts.accuracy}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--docs", action="store_true", help="rewrite the tables and charts in docs/ (needs kaleido)")
    args = parser.parse_args()
    for name in args.only:
        rows = importlib.import_module(name).rows(not args.full)
        harness.report(name, rows, args.docs)
        if name in CHARTS:
            charts.save(name, CHARTS[name](rows), args.docs)


if __name__ == "__main__":
    main()
