import os
import subprocess
import sys


def test_kernels_are_cached_where_neither_the_package_nor_the_home_can_be_written(tmp_path):
    (tmp_path / "__pycache__").touch()  # No folder can be made in a file's place.
    (tmp_path / "kernel.py").write_text(
        "from flockcast.core.compiled import compiled\n"
        "@compiled\ndef double(x): return 2 * x\n"
        "print(double(2), sum(double.stats.cache_hits.values()))"
    )
    variables = os.environ | {
        "XDG_CACHE_HOME": str(tmp_path / "__pycache__"),
        "TMPDIR": str(tmp_path),
    }
    variables.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, tmp_path / "kernel.py"]
    assert [subprocess.check_output(command, env=variables) for _ in range(2)] == [
        b"4 0\n",
        b"4 1\n",
    ]


def test_a_kernel_is_compiled_again_when_a_helper_in_another_file_changes(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from flockcast.core.compiled import compiled\nfrom other import factor\n"
        "@compiled\ndef scaled(x): return factor() * x\nprint(scaled(2))"
    )
    for factor in (2, 30):
        (tmp_path / "other.py").write_text(
            f"from flockcast.core.compiled import helper\n@helper\ndef factor(): return {factor}"
        )
        assert int(subprocess.check_output([sys.executable, tmp_path / "kernel.py"])) == 2 * factor
