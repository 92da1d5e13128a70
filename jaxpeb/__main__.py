"""`python -m jaxpeb`."""

import sys

from jaxpeb._interface.cli.main import main

sys.exit(main())
