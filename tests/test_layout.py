import ast
import subprocess
import sys
from pathlib import Path

import flockcast

PACKAGE = Path(flockcast.__file__).parent
LAYERS = ["kernels", "config", "spark", "storage", "pipeline", "report", "cli"]


def imports_of(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


def test_no_kernel_imports_spark():
    files = list((PACKAGE / "kernels").rglob("*.py"))
    assert len(files) > 50
    assert not [file for file in files for name in imports_of(file) if name.startswith("pyspark")]


def test_imports_point_one_way():
    allowed = {("spark", "storage")}  # Spark's stages hand over through stored tables.
    upward = {
        (layer, target)
        for at, layer in enumerate(LAYERS)
        for file in (PACKAGE / layer).rglob("*.py")
        for name in imports_of(file)
        for target in LAYERS[at + 1 :]
        if name.startswith(f"flockcast.{target}")
    }
    assert upward == allowed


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
