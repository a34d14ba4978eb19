"""Finding a table or a matrix among the cells of a text file or a sheet."""
