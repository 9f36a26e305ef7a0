"""The reachability benchmarks in RAM. Run them on an otherwise idle machine.

python bench/run.py            # quick: smaller grids
python bench/run.py --full     # the figures in the docs, about 15 minutes
"""

import argparse
import importlib

SECTIONS = ["accuracy", "schemes", "published", "startup"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=SECTIONS)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--docs", action="store_true", help="rewrite the tables and charts in docs/ (needs kaleido)")
    args = parser.parse_args()
    for name in args.only:
        importlib.import_module(name).run(not args.full, args.docs)


if __name__ == "__main__":
    main()
