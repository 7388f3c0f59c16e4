import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import flockcast

PACKAGE = Path(flockcast.__file__).parent
# From the top down. A layer imports only itself and those after it.
LAYERS = """
    __main__ cli sktime forecaster run commands report job spark local stages storage config overrides ensemble
    hierarchy clustering evaluation models effects uncertainty repairs preparation
    features files task calendars core errors
""".split()  # noqa: SIM905


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def imports_by_layer():
    found = defaultdict(set)
    for file in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        found[file.relative_to(PACKAGE).parts[0].removesuffix(".py")].update(imports_of(file))
    assert set(found) == set(LAYERS)
    return found


def test_nothing_below_its_layer_imports_spark():
    found = imports_by_layer()
    users = [one for one in LAYERS if any(name.startswith("pyspark") for name in found[one])]
    assert "spark" in users
    assert LAYERS.index(users[-1]) <= LAYERS.index("spark")


def test_imports_point_one_way():
    upward = {
        (layer, name)
        for layer, names in imports_by_layer().items()
        for name in names
        if name.startswith("flockcast.") and LAYERS.index(name.split(".")[1]) < LAYERS.index(layer)
    }
    assert upward == set()


def test_the_tests_mirror_the_package():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - set(LAYERS) == {"deployment"}


def test_importing_and_configuring_load_no_tensorflow_and_start_no_spark():
    code = """
import sys, flockcast
flockcast.Forecaster(horizon=3, preset="localised"), flockcast.Forecaster(horizon=3)
from pyspark.sql import SparkSession
print("tensorflow" in sys.modules, SparkSession.getActiveSession())
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "False",
        "None",
    ]
