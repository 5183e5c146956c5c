"""DICOM and NIfTI volumes."""
