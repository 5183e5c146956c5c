"""The shipped plugins use only what an outside plugin may, and the manual lists all of it."""

import ast
import re
from pathlib import Path

import pytest

from rangestore import plugin

ROOT = Path(__file__).parents[2]
MANUAL = (ROOT / "docs" / "plugins.md").read_text(encoding="utf-8")
MODULES = "lanes", "range_coder"
DOCUMENTED = set(re.findall(r"`(\w+)[`(]", MANUAL))


def names_used(source):
    """The dotted names that a module takes from rangestore."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in MODULES:
            yield f"rangestore.plugin.{node.value.id}.{node.attr}"


@pytest.mark.parametrize("name", ["pyramid", "lct", "peak", "otic"])
def test_a_shipped_plugin_uses_only_the_public_interface(name):
    package = f"rangestore_{name}"
    files = (ROOT / "plugins" / package).rglob("*.py")
    used = {name for file in files for name in names_used(file.read_text(encoding="utf-8"))}
    ours = {name for name in used if name.startswith("rangestore") and not name.startswith(package)}
    public = {f"rangestore.plugin.{name}" for name in plugin.__all__}
    public |= {f"{module}.{member}" for module in public for member in DOCUMENTED}
    assert "rangestore.plugin.Plane" in ours
    assert ours <= public


def test_the_manual_names_all_of_the_interface():
    assert set(plugin.__all__) <= DOCUMENTED
