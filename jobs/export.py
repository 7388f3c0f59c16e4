"""`flockcast export` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["export", *sys.argv[1:]])
