import numpy as np
import pytest

import rangestore
from tests.support import terrain

DEM = np.rint(terrain((128, 192), relief=900)).astype(np.int16)


@pytest.mark.parametrize("mode", ["left-right", "min", "max"])
@pytest.mark.parametrize(("max_error", "step"), [(0, None), (3, None), (0, 30)])
def test_options_reach_the_chunks_and_queries_are_exact(tmp_path, mode, max_error, step):
    options = {"mode": mode, "transform": "haar", "step": step}
    store = rangestore.compress(
        DEM, tmp_path / "dem.zarr", codec="oplt", max_error=max_error, codec_options=options
    )
    decoded, index = store.read(), store.index().compute()
    errors = np.abs(decoded - DEM)
    assert 2 < errors.mean() < step / 3 if step else errors.max() == max_error
    assert store.query(300, 500).count() == np.count_nonzero((decoded >= 300) & (decoded <= 500))
    highs = decoded.reshape(16, 8, 12, 8, 2).max(axis=(1, 3))
    np.testing.assert_array_equal(index["max"], highs.max(axis=2))
    if mode == "left-right":
        flagged = np.take_along_axis(highs, index["max_flag"].values[..., None], axis=2)
        np.testing.assert_array_equal(flagged[..., 0], index["max"])
    else:
        assert (index["max_flag"] == -1).all()
