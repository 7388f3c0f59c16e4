"""`flockcast score` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["score", *sys.argv[1:]])
