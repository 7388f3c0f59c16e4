import shutil
import subprocess
from pathlib import Path

import pytest

import flockcast
from local_cluster import environment, install_wheel, spark_submit


def reuse_kernels(site):
    """Spare the wheel's workers compiling. Numba takes a cached kernel if its source has the same time and size."""
    source = Path(flockcast.__file__).parent
    for file in [*source.rglob("*.py"), *source.rglob("*.nb[ic]")]:
        copy = site / "flockcast" / file.relative_to(source)
        if file.suffix == ".py":
            shutil.copystat(file, copy)
        else:
            copy.parent.mkdir(exist_ok=True)
            shutil.copy(file, copy)


@pytest.fixture(scope="session")
def installed(tmp_path_factory):
    """The variables of a Spark that has the built wheel, and can fetch Delta's jars."""
    folder = tmp_path_factory.mktemp("wheel")
    site = install_wheel(folder)
    reuse_kernels(site)
    variables = environment(site)
    (folder / "where.py").write_text("import flockcast; print(flockcast.__file__)")
    command = spark_submit("local", folder / "where.py")
    done = subprocess.run(command, env=variables, capture_output=True, text=True)
    if "unresolved dependency" in done.stderr:
        pytest.skip("the jars of delta-spark cannot be fetched from Maven Central")
    assert str(folder / "site") in done.stdout, done.stderr
    return variables


@pytest.fixture
def history(past, tmp_path):
    past.assign(ds=past["ds"].dt.date).to_parquet(tmp_path / "history.parquet", index=False)
    return tmp_path / "history.parquet"
