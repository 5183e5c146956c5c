"""Kernels compile once, say so, and are compiled again only when their source changes."""

import os
import subprocess
import sys

import pytest

PART = """
from rangestore.kernels.compile import inline

@inline
def factor():
    return {}
"""
WHOLE = """
from part import factor
from rangestore.kernels.compile import kernel

@kernel
def scaled(number):
    return number * factor()
"""


@pytest.fixture
def package(tmp_path):
    """Nothing can be cached beside it, as in a read-only install."""
    folder = tmp_path / "installed"
    folder.mkdir()
    (folder / "__pycache__").touch()
    (folder / "part.py").write_text(PART.format(2))
    (folder / "whole.py").write_text(WHOLE)
    return folder


def run(package, count=1):
    """What each of some processes printed, and whether it said that it was compiling."""
    home = dict.fromkeys(["HOME", "XDG_CACHE_HOME"], str(package.with_name("home")))
    options = {"cwd": package, "env": {**os.environ, **home, "NUMBA_CACHE_DIR": ""}, "text": True}
    command = [sys.executable, "-c", "import whole; print(whole.scaled(21))"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    started = [subprocess.Popen(command, **options, **pipes) for _ in range(count)]
    printed = [process.communicate() for process in started]
    return [(out.strip(), "Compiling" in err) for out, err in printed]


def test_processes_that_start_at_once_leave_a_cache_that_follows_the_source(package):
    answers, compiled = zip(*run(package, 3), strict=True)
    assert answers == ("42",) * 3
    assert any(compiled)
    assert run(package) == [("42", False)]
    (package / "part.py").write_text(PART.format(3))
    assert run(package) == [("63", True)]
