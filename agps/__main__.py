import sys

from agps.cli.main import main

sys.exit(main())
