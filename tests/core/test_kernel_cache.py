"""Compiled kernels are cached, and never outlive the source that they were made from."""

import os
import subprocess
import sys

import pytest

INNER = "from gridflock._kernel import kernel\n@kernel\ndef inner(): return {}\n"
OUTER = """
from gridflock._kernel import kernel
from inner import inner
@kernel
def outer(): return inner()
print(outer(), sum(outer.stats.cache_hits.values()))
"""


@pytest.mark.parametrize("package", ["", "gridflock_user."])
def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path, package):
    folder = tmp_path / package.rstrip(".")
    folder.mkdir(exist_ok=True)
    (folder / "__init__.py").touch()
    (folder / "outer.py").write_text(OUTER.replace("from inner", f"from {package}inner"))

    def value_and_cache_hits(value):
        (folder / "inner.py").write_text(INNER.format(value))
        command = [sys.executable, "-B", "-c", f"import {package}outer"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).strip()

    assert [value_and_cache_hits(value) for value in (1, 1, 2)] == ["1 0", "1 1", "2 0"]
