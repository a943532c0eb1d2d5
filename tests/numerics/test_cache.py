"""Compiled kernels never outlive the source that they came from."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import skdirichlet

# A kernel that calls a function from another file: the change that Numba does not notice.
CALLER = """
from skdirichlet._numerics.compile import kernel
from skdirichlet._callee import constant

@kernel
def answer():
    return constant()
"""
CALLEE = (
    "from skdirichlet._numerics.compile import inlined\n@inlined\ndef constant():\n    return {}\n"
)


@pytest.mark.parametrize("elsewhere", [False, True], ids=["in the package", "NUMBA_CACHE_DIR"])
def test_an_upgrade_runs_the_new_code_and_removes_the_old(tmp_path, elsewhere):
    package = tmp_path / "skdirichlet"
    shutil.copytree(Path(skdirichlet.__file__).parent, package, ignore=lambda *_: ["__pycache__"])
    (package / "__init__.py").write_text("")  # a quick import
    (package / "_caller.py").write_text(CALLER)
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}
    environment |= {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if elsewhere else {}
    unkeyed = package / "__pycache__" / "_stream.normal-1.py311.nbi"
    unkeyed.parent.mkdir()
    unkeyed.write_text("from version 0.1")

    def run(constant):
        (package / "_callee.py").write_text(CALLEE.format(constant))
        script = "from skdirichlet._caller import answer; print(answer())"
        options = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, "-B", "-c", script], check=True, **options)
        return int(done.stdout), "compiling" in done.stderr

    assert [run(1), run(1), run(2)] == [(1, True), (1, False), (2, True)]
    (index,) = tmp_path.rglob("*.nbi")
    assert index.is_relative_to(tmp_path / "cache" if elsewhere else package)
