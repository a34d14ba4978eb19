"""Finding a matrix or a table among the cells of a text file, a sheet or a DataFrame.

1. `text_grid` or `typed_grid` makes a `CellGrid`. `sniff` splits lines, and `cell` reads each cell.
2. `several` finds where each table lies, if there is more than one.
3. For a matrix, `printouts` undoes what papers and packages do to one, and `find_matrix` (in
   `locate`) returns its numbers and labels as a `LabelledMatrix`.
4. A table of data may be too long for a grid, so `rvdask.files.tables` makes one of its first rows.
"""

from rvdask.files.cells.grid import CellGrid, RawCells, text_grid, typed_grid
from rvdask.files.cells.locate import find_matrix
from rvdask.files.cells.matrix import LabelledMatrix

__all__ = ["CellGrid", "LabelledMatrix", "RawCells", "find_matrix", "text_grid", "typed_grid"]
