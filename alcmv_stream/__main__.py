"""`python -m alcmv_stream` is the `alcmv-stream` command."""

import sys

from alcmv_stream.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
