"""The plugin of docs/plugins.md, installed by pip and used from another process."""

import json
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import rangestore
from rangestore.errors import MissingDependencyError

MANUAL = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text(encoding="utf-8")
USER = Path(__file__).with_name("outside_user.py")
EXACT_STORES = ["named", "version_2", "chosen"]


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", MANUAL, re.DOTALL)


def write_wheel(folder):
    """With only the entry points of the manual's first pyproject.toml, and two broken ones."""
    points = tomllib.loads(blocks("toml")[0])["project"]["entry-points"]["rangestore.codecs"]
    points |= {"misnamed": points["twist"], "absent": "rangestore_twist:Absent"}
    info = "rangestore_twist-1.0.dist-info"
    files = {
        "rangestore_twist.py": "\n".join(blocks("python")),
        f"{info}/METADATA": "Metadata-Version: 2.1\nName: rangestore-twist\nVersion: 1.0\n",
        f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{info}/entry_points.txt": "[rangestore.codecs]\n"
        + "".join(f"{name} = {target}\n" for name, target in points.items()),
    }
    files[f"{info}/RECORD"] = "".join(f"{name},,\n" for name in [*files, f"{info}/RECORD"])
    path = folder / "rangestore_twist-1.0-py3-none-any.whl"
    with zipfile.ZipFile(path, "w") as wheel:
        for name, text in files.items():
            wheel.writestr(name, text)
    return path


def run(*arguments, **options):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def heights():
    """A term for each row plus one for each column, which has no twist."""
    random = np.random.default_rng(0)
    return (random.integers(0, 500, (200, 1)) + random.integers(0, 500, 250)).astype("int16")


@pytest.fixture(scope="module")
def folder(tmp_path_factory, heights):
    """Where a process that has the plugin has left its stores, and what it read from them."""
    folder = tmp_path_factory.mktemp("outside")
    offline = "--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check"
    run("-m", "pip", "install", *offline, "--target", folder / "site", write_wheel(folder))
    np.save(folder / "heights.npy", heights)
    paths = filter(None, [str(folder / "site"), os.environ.get("PYTHONPATH")])
    run(USER, cwd=folder, env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)})
    return folder


@pytest.fixture(scope="module")
def refusals(folder):
    return json.loads((folder / "refusals.json").read_text())


@pytest.mark.parametrize("name", EXACT_STORES)
def test_its_chunks_are_read_and_queried(folder, heights, name):
    assert list(rangestore.open(folder / f"{name}.zarr").info()["codecs"]) == ["twist"]
    with np.load(folder / f"{name}.npz") as seen:
        for reader in "rangestore", "zarr", "xarray":
            np.testing.assert_array_equal(seen[reader], heights, err_msg=reader)
        np.testing.assert_array_equal(seen["mask"], (heights >= 400) & (heights <= 600))


@pytest.mark.parametrize("name", ["twist", "coarse"])
def test_it_keeps_a_bound_on_floats_with_voids(folder, name):
    assert list(rangestore.open(folder / f"{name}.zarr").info()["codecs"]) == [name]
    original = np.load(folder / "floats.npy")
    with np.load(folder / f"{name}.npz") as seen:
        np.testing.assert_allclose(seen["zarr"], original, rtol=0, atol=2)
        assert np.nanmax(np.abs(seen["zarr"] - original)) > 1


def test_wrong_options_and_broken_plugins_are_named(refusals):
    assert "level is 10" in refusals["twist"]
    assert "'misnamed' calls itself 'twist'" in refusals["misnamed"]
    assert "'absent' does not load" in refusals["absent"]


@pytest.mark.parametrize("name", EXACT_STORES)
def test_without_it_reading_names_the_plugin(folder, name):
    path = folder / f"{name}.zarr"
    store = rangestore.open(path)
    for read in store.read, store.query(400, 600).count, lambda: zarr.open(path)["data"][:]:
        with pytest.raises(MissingDependencyError, match="plugin 'twist' is not installed"):
            read()


def test_without_it_the_index_still_answers(folder, heights):
    store = rangestore.open(folder / "named.zarr")
    assert (store.info()["min"], store.info()["max"]) == (heights.min(), heights.max())
    assert store.query(0, 1000).count() == heights.size
    assert not store.query(1000, 2000).any()
    assert store.index()["max"][0, 0] == heights[:16, :32].max()
    assert store.query(400, 600).cells().shape == store.index()["max"].shape
