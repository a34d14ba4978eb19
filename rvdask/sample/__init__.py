"""The samples that users bring. Each kind is opened as a `Table`, by `opening.open_table`."""
