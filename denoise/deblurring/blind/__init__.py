"""Estimate camera shake or defocus from the picture alone.

The module `estimate` decides from some `statistics` whether the picture is blurred. A `search` then goes from
coarse to fine with the method in `edges`, and finishes with that in `evidence`. Both methods hold the picture
in a `canvas.Canvas`, and solve for the kernel with `kernel`. If the `judge` doubts the result, other starts
and regions are searched.
"""
