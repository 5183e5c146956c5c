"""Rewriting some nodes of a store, and leaving whatever else its owner keeps there."""

from __future__ import annotations

from collections.abc import Iterable

from rangestore.errors import DamageError
from rangestore.store.backends.objects import Objects
from rangestore.store.layout import Layout
from rangestore.store.metadata.array_document import read_json
from rangestore.store.metadata.conventions import GRID_MAPPING
from rangestore.store.metadata.nodes import Json, Node, dump, hierarchy
from rangestore.store.metadata.record import INDEX, index_nodes
from rangestore.store.table import ChunkTable

DOCUMENTS = {3: ("zarr.json",), 2: (".zgroup", ".zarray", ".zattrs")}


def put_index(objects: Objects, layout: Layout, table: ChunkTable) -> None:
    nodes = index_nodes(layout, table)
    mapping = _attributes(objects, f"{GRID_MAPPING}/", layout.zarr_format)
    if (crs := layout.raster.grid.crs) != mapping.get("crs_wkt"):
        nodes[INDEX].attributes["rangestore"]["crs"] = crs
    put_nodes(objects, nodes, layout.zarr_format)


def put_nodes(objects: Objects, nodes: dict[str, Node], zarr_format: int) -> None:
    """Each takes the place of what was at its path."""
    new = hierarchy({**nodes, "": Node()}, zarr_format)
    new = {key: data for key, data in new.items() if "/" in key}
    for path in {path.partition("/")[0] for path in nodes}:
        for key in set(objects.keys(f"{path}/")) - new.keys():
            objects.delete(key)
    objects.each(lambda key: objects.put(key, new[key]), list(new))
    consolidate(objects, nodes, zarr_format)


def consolidate(objects: Objects, paths: Iterable[str], zarr_format: int) -> None:
    """Copy these nodes' documents into the root, if it has such copies."""
    key = "zarr.json" if zarr_format == 3 else ".zmetadata"
    root = read_json(objects, key) or {}
    members = (root.get("consolidated_metadata") or {} if zarr_format == 3 else root).get(
        "metadata"
    )
    if not isinstance(members, dict):
        return
    for path in paths:
        for name in DOCUMENTS[zarr_format]:
            member = path if zarr_format == 3 else f"{path}/{name}"
            if (document := read_json(objects, f"{path}/{name}")) is None:
                members.pop(member, None)
            else:
                members[member] = document
    objects.put(key, dump(root))


def rebuild_root(objects: Objects, zarr_format: int) -> None:
    """From the documents of the members, for a root that is lost or damaged."""
    try:
        attributes = _attributes(objects, "", zarr_format)
    except DamageError:
        attributes = {}
    for key, data in hierarchy({"": Node(attributes)}, zarr_format).items():
        objects.put(key, data)
    places = (key.rpartition("/") for key in objects.keys())  # noqa: SIM118
    paths = {path for path, _, name in places if path and name in DOCUMENTS[zarr_format]}
    consolidate(objects, sorted(paths), zarr_format)


def _attributes(objects: Objects, prefix: str, zarr_format: int) -> Json:
    if zarr_format == 2:
        return read_json(objects, f"{prefix}.zattrs") or {}
    return (read_json(objects, f"{prefix}zarr.json") or {}).get("attributes") or {}
