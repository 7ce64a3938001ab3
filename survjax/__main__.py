"""`python -m survjax`."""

from .cli import main

raise SystemExit(main())
