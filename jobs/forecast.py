"""`flockcast forecast` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["forecast", *sys.argv[1:]])
