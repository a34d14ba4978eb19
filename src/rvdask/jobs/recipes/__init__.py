"""From the options of a command that draws to its `Recipe`."""
