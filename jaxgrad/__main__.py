"""`python -m jaxgrad`."""

import sys

from jaxgrad.cli import main

sys.exit(main())
