"""Find the bone in a CT scan: measure it, and write a mask that overlays the scan.

    python examples/ct_bone.py [DICOM_FILE_OR_FOLDER]

Without an argument it takes the slice through a vertebra that pydicom ships.
It needs the `medical` extra, and writes ct.zarr and bone.nii.gz in the current folder.
"""

import sys

from pydicom.data import get_testdata_file

import rangestore

BONE_HU = 300

scan = sys.argv[1] if len(sys.argv) > 1 else get_testdata_file("CT_small.dcm", download=False)
store = rangestore.compress(scan, "ct.zarr", overwrite=True)

# The store holds the scanner's own integers; a query is in Hounsfield units.
bone = store.query(min=BONE_HU)
bone.export("bone.nii.gz", overwrite=True)
work = bone.explain()

print(f"{bone.count():,} voxels are at least {BONE_HU} HU: {bone.volume_ml():.2f} mL of bone.")
print(f"Counting them decoded {work['pixels_decoded']:,} of {work['pixels_total']:,} voxels.")
print(f"The densest is {float(bone.values().max()):.0f} HU.")
