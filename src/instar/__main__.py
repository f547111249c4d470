"""`python -m instar` is the `instar` command."""

import sys

from instar.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
