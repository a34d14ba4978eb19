"""An exact sample with discrete marginals: their counts are fixed, and their values swapped."""
