"""``python -m dtwowin``."""

import sys

from dtwowin._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
