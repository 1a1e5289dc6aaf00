"""``python -m stgp``."""

from stgp.cli import main

raise SystemExit(main())
