"""Freeze a store for each recipe that has none: `python -m tests.frozen`. Old ones never change."""

import json
import shutil
import tempfile
from pathlib import Path

from tests.frozen.reading import EXPECTED, STORES, contents
from tests.frozen.recipes import RECIPES

expected = json.loads(EXPECTED.read_text())
for name in sorted(RECIPES.keys() - expected.keys()):
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder) / "store"
        RECIPES[name](store)
        shutil.rmtree(store / ".rangestore", ignore_errors=True)
        expected[name] = contents(shutil.make_archive(STORES / name, "zip", store))
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in expected.items())
    EXPECTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    print(name)
