import ast
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import flockcast

PACKAGE = Path(flockcast.__file__).parent
# From the top down. A layer imports only itself and those after it.
LAYERS = """
    __main__ example_orders cli sktime forecaster run commands report runs engines.spark engines.local
    tables stages storage engines.interface config ensemble clustering models history
    features input task calendars core errors
""".split()  # noqa: SIM905


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def layer_of(module):
    parts = module.split(".")[1:]
    return ".".join(parts[: 2 if parts[0] == "engines" else 1])


def imports_by_layer():
    found = defaultdict(set)
    for file in set(PACKAGE.rglob("*.py")) - {
        PACKAGE / "__init__.py",
        PACKAGE / "engines/__init__.py",
    }:
        module = ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts)
        found[layer_of(module)].update(imports_of(file))
    assert set(found) == set(LAYERS)
    return found


def test_nothing_below_its_layer_imports_spark():
    found = imports_by_layer()
    users = [one for one in LAYERS if any(name.startswith("pyspark") for name in found[one])]
    assert "engines.spark" in users
    assert LAYERS.index(users[-1]) <= LAYERS.index("engines.spark")


def test_imports_point_one_way():
    upward = {
        (layer, name)
        for layer, names in imports_by_layer().items()
        for name in names
        if name.startswith("flockcast.") and LAYERS.index(layer_of(name)) < LAYERS.index(layer)
    }
    # The stores run on an engine, and an engine reads from a location.
    assert upward == {("engines.interface", "flockcast.storage.location")}


def test_the_tests_mirror_the_package():
    folders = {file.parent.name for file in Path(__file__).parent.glob("*/test_*.py")}
    assert folders - set(LAYERS) == {"deployment", "engines"}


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
