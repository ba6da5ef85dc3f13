"""``python -m fastgamp``"""

from fastgamp.cli import main

raise SystemExit(main())
