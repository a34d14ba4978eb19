"""Sources of raw rows, each a pure function of a block's position."""
