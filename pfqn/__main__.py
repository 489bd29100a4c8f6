"""`python -m pfqn` is the `pfqn` command."""

import sys

from pfqn.cli import main

sys.exit(main())
