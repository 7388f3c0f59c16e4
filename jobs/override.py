"""`flockcast override` under spark-submit, with the same options."""

import sys

from flockcast.cli.main import main

main(["override", *sys.argv[1:]])
