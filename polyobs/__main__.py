"""`python -m polyobs`."""

import sys

from polyobs.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
