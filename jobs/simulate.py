"""`flockcast simulate` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["simulate", *sys.argv[1:]])
