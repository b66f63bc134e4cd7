"""Files to arrays with their meaning, and back. Private: `denoise.pipeline` is its user.

`formats` has the table of formats. `source.open_source` reads a header, `Source.read` decodes,
`parts.split` cuts an array into what the solvers take, and `output.Output` writes the result. What does not
fit in memory goes between `stores` instead, from `Source.stores` to `Output.by_chunks`.
"""
