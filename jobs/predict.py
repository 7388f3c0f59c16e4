"""`flockcast predict` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["predict", *sys.argv[1:]])
