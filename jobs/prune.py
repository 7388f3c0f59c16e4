"""`flockcast prune` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["prune", *sys.argv[1:]])
