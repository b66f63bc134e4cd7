"""Read files into arrays with their headers, and write them back. Private to the pipeline and commands.

`formats` has the table of formats. `source.open_source` reads a file's headers, `Source.read` decodes its
pixels, and `output.Output` writes the result. An array that does not fit in memory is instead passed through
on-disk `stores`, from `Source.stores` to `Output.by_chunks`.

The code for each format is in `pictures`, `raw`, `scientific`, `tiff`, `zarr`, `dicom`, `microscopes` or
`table`.
"""
