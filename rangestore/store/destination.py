"""Making a new store without harming what is there."""

from __future__ import annotations

import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from rangestore.errors import StoreError
from rangestore.store.metadata import read_manifest
from rangestore.store.objects import FolderObjects, Objects


@contextmanager
def new_store(target: Objects, overwrite: bool, sources: Sequence[Path]) -> Iterator[Objects]:
    """Where to write. It becomes the target once the block has ended without an error."""
    if not isinstance(target, FolderObjects):
        old = target.keys()
        if old:
            _check_replaceable(target, overwrite)
        for key in old:
            target.delete(key)
        yield target
        return
    root = target.root
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        if any(path.resolve().is_relative_to(root.resolve()) for path in sources):
            raise StoreError(f"{root} is or holds the source. Choose another destination.")
        _check_replaceable(target, overwrite)
    draft, old_root = (
        root.with_name(f"{root.name}.{uuid.uuid4().hex[:8]}.{end}") for end in ("new", "old")
    )
    try:
        yield FolderObjects(draft)
        if root.exists():
            root.rename(old_root)
        draft.rename(root)
    except OSError as error:
        raise StoreError(f"Cannot write {root}: {error.strerror}. Choose another place.") from error
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    shutil.rmtree(old_root, ignore_errors=True)


def _check_replaceable(target: Objects, overwrite: bool) -> None:
    if not overwrite:
        raise StoreError(f"{target} exists. Pass --overwrite (overwrite=True) to replace it.")
    try:
        read_manifest(target)
    except StoreError as error:
        raise StoreError(
            f"{target} is not a rangestore, so it is not overwritten. Choose another destination."
        ) from error
