"""`flockcast report` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["report", *sys.argv[1:]])
