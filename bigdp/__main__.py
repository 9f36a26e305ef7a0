"""`python -m bigdp` is the `bigdp` command."""

import sys

from bigdp.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
