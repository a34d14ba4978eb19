"""Users' matrices and tables, in and out.

Reading runs through three layers. `paths` opens a file, `formats` gets its cells, or the `parts`
that follow a ``#``, and `text` finds the labels and numbers among them. On those stand the readers
of options: `matrices`, `symmetric` (with `triangles`, `diagonal` and `pairs`), `masks`, and
`tables` (with `columns` and `codes`). `inputs` tells a path from typed numbers, and `labels`
matches one input to another.
Writing runs from `export`, through `formats`, to `destination`.
"""
