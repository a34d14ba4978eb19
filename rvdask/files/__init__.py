"""Users' matrices and tables, in and out.

`file` opens a file, `formats` gets its cells, and `cells` finds the labels and numbers among them.
`matrices` and `tables` make sense of those. Writing runs from `export`, through `formats`, to
`destination`. `store` holds Zarr stores. `urls` and `locks` serve files and stores alike.
"""
