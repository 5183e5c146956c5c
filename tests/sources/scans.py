"""Write small DICOM series."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

AXIAL = [1, 0, 0, 0, 1, 0]
IDENTIFIERS = {
    "PatientName": "Secret^Name",
    "PatientID": "secret-id",
    "PatientBirthDate": "19731129",
    "StudyDate": "20190817",
    "InstitutionName": "Secret Clinic",
    "AccessionNumber": "secret-accession",
    "SeriesDescription": "secret protocol",
    "SeriesInstanceUID": "1.2.3.424242",
}


def scan(count=4, shape=(12, 10), dtype="int16"):
    return np.random.default_rng(count).integers(0, 2000, (count, *shape)).astype(dtype)


def item(**elements):
    dataset = Dataset()
    for keyword, value in elements.items():
        if value is not None:
            setattr(dataset, keyword, value)
    return dataset


def image(values, position=(0, 0, 0), photometric="MONOCHROME2", **elements):
    """A CT image with pixels 0.5 mm high and 0.8 mm wide. An element that is None is left out."""
    defaults = {
        "SOPClassUID": uid.CTImageStorage,
        "Modality": "CT",
        "SeriesNumber": 2,
        "ImagePositionPatient": position and [round(float(term), 6) for term in position],
        "ImageOrientationPatient": AXIAL,
        "PixelSpacing": [0.5, 0.8],
        "SliceThickness": 3,
        "RescaleSlope": 1,
        "RescaleIntercept": -1024,
    }
    dataset = item(**IDENTIFIERS | defaults | elements)
    dataset.file_meta = FileMetaDataset()
    dataset.set_pixel_data(values, photometric, 8 * values.itemsize)
    return dataset


def save(path, dataset):
    path.parent.mkdir(parents=True, exist_ok=True)
    dataset.save_as(path, enforce_file_format=True)
    return path


def write_series(folder, values, positions=None, per_slice=None, **elements):
    """Names and instance numbers both run against the positions."""
    for k, plane in enumerate(values):
        position = (0, 0, 2 * k) if positions is None else tuple(positions[k])
        own = {key: column[k] for key, column in (per_slice or {}).items()}
        dataset = image(plane, position, InstanceNumber=99 - k, **elements | own)
        save(folder / f"{99 - k}.dcm", dataset)
    return folder
