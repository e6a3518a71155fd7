"""`python -m mojax`."""

import sys

from mojax._cli import main

if __name__ == "__main__":
    sys.exit(main())
