"""`flockcast backtest` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["backtest", *sys.argv[1:]])
