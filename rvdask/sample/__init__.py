"""The samples that users bring. `opening.open_sample` opens each kind as a `Sample`."""
