"""The distribution of one variable: its family, how users state it, and its table of quantiles."""
