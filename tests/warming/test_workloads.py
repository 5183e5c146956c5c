"""The workloads reach every kernel that they are meant to, so they keep in step with the code."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def test_common_use_needs_no_kernel_that_the_wheel_lacks(tmp_path):
    """In a process of its own, since kernels remember every signature that any test gave them."""
    pytest.importorskip("matplotlib")
    command = [sys.executable, "-m", "tests.warming.test_workloads", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert not done.returncode, done.stderr


def reached():
    """Each kernel's signatures, with the fingerprint under which it would be looked up now."""
    from rangestore.kernels.compile import KERNELS
    from rangestore.kernels.fingerprint import fingerprint

    return {
        (f"{each.__module__}.{each.__name__}{signature}", fingerprint(each, signature))
        for each in KERNELS
        for signature in each.signatures
    }


def run_workloads(folder):
    """As in the build, where the other dependencies are missing."""
    from rangestore.warming.workloads import common

    assert "numba" not in sys.modules
    missing = dict.fromkeys(["matplotlib", "netCDF4", "pandas", "rich", "xarray", "zarr"])
    sys.modules.update(missing)
    for number, workload in enumerate(common()):
        (folder / str(number)).mkdir()
        workload.run(folder / str(number))
    for name in missing:
        del sys.modules[name]


def use_commonly(source, folder):
    import numpy as np

    import rangestore
    from rangestore.cli import main

    for bound in "0", "0.01", "1":
        path = str(folder / "used.zarr")
        main(["compress", str(source), path, "--max-error", bound, "--overwrite"])
        store = rangestore.open(path)
        low, high = np.quantile(store.read(masked=True).compressed()[::10], [0.3, 0.7]).tolist()
        main(["query", path, "--min", str(low), "--max", str(high)])
        query = store.query(low, high)
        query.stats()
        query.mask().compute()
        store.levels()


def use_classes(folder):
    import numpy as np

    import rangestore

    noise = np.random.default_rng(0).integers(0, 4, (300, 300))
    for values in np.array([3, 40, 41, 200], "u1")[noise], (8 * noise.cumsum(axis=0)).astype("i2"):
        store = rangestore.compress(values, folder / "classes.zarr", overwrite=True)
        store.read()
        store.query(40, 100).count()


def check(folder):
    from rangestore.cli import main

    run_workloads(folder)
    shipped = reached()
    main(["demo", str(folder)])
    sources = [folder / "jacksboro.tif"]
    if data := os.environ.get("RANGESTORE_DATA"):
        names = "N45E006.hgt", "usgs_3dep_1arcsec.tif", "slovenia_lidar_dtm_1m_cm.tif"
        names += ("ahn_dsm_05m_mm.tif",)  # Its grid is projected.
        sources += [Path(data, "dem", name) for name in names]
    for source in sources:
        use_commonly(source, folder)
    use_classes(folder)
    lacking = sorted(name for name, _ in reached() - shipped)
    assert not lacking, "Add a workload that reaches:\n" + "\n".join(lacking)


if __name__ == "__main__":
    check(Path(sys.argv[1]))
