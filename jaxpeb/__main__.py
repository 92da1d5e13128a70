"""`python -m jaxpeb`."""

import sys

from jaxpeb._cli.main import main

sys.exit(main())
