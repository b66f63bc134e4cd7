"""DICOM, through pydicom.

`series` groups files, `frames` puts their frames in order, `source` reads them, and `write` derives new ones.
"""
