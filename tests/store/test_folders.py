import pytest

from rangestore.store.backends import object_store
from rangestore.store.backends.object_store import FolderStore


@pytest.mark.parametrize("has_pread", [True, False])
def test_ranges_of_a_file_end_where_it_does(tmp_path, monkeypatch, has_pread):
    if not has_pread:
        monkeypatch.setattr(object_store, "_read_at", object_store._seek_and_read)
    (tmp_path / "file").write_bytes(b"ab\r\n\x1acd")
    folder = FolderStore(tmp_path)
    assert folder.get_ranges("file", [(2, 5), (0, 1), (6, 9), (8, 9)]) == [
        b"\r\n\x1a",
        b"a",
        b"d",
        b"",
    ]
    assert folder.get_ranges("other", [(0, 1)]) is None
    assert folder.get_ranges("file/under", [(0, 1)]) is None
