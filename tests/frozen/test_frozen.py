"""A store that a release wrote opens, whole, in every later one and on every CPU."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numcodecs
import pytest
import zarr

import rangestore
from rangestore.codecs.registry import codec_names
from tests.frozen.reading import EXPECTED, STORES, contents, digest
from tests.frozen.recipes import RECIPES
from tests.reference.container import decode_chunk

ROOT = Path(__file__).parents[2]
FROZEN = json.loads(EXPECTED.read_text())


@pytest.fixture
def folder(name, tmp_path):
    shutil.unpack_archive(STORES / f"{name}.zip", tmp_path)
    return tmp_path


def test_every_recipe_and_codec_is_frozen():
    assert FROZEN.keys() == RECIPES.keys() == {path.stem for path in STORES.glob("*.zip")}
    for codec in codec_names():
        for aim in "bound", "quality":
            assert codec in rangestore.open(STORES / f"{codec}-{aim}.zip").info()["codecs"]


@pytest.mark.parametrize("name", FROZEN)
def test_a_store_holds_what_it_did(name, folder):
    assert contents(folder) == FROZEN[name]
    assert rangestore.open(folder).verify() == {}
    node = zarr.open(folder, mode="r")
    array = node if isinstance(node, zarr.Array) else node["data"]
    assert digest(array[:]) == FROZEN[name]["pixels"]


@pytest.mark.parametrize("name", [f"predictive-{aim}" for aim in ("lossless", "bound", "quality")])
def test_the_reference_decoder_agrees(name, folder):
    _, _, pixels = decode_chunk((folder / "data/c/0/0").read_bytes(), numcodecs.Zstd().decode)
    assert pixels == rangestore.open(folder).read().astype("<i2").tobytes()


def test_a_generic_cpu_decodes_the_same():
    environment = {**os.environ, "NUMBA_CPU_NAME": "generic"}
    command = [sys.executable, "-m", "tests.frozen.reading"]
    printed = subprocess.run(command, cwd=ROOT, env=environment, stdout=subprocess.PIPE, check=True)
    assert json.loads(printed.stdout) == FROZEN
