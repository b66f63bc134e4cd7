"""DICOM, through pydicom: `series` sorts slices, `source` reads them, `write` derives new ones."""
