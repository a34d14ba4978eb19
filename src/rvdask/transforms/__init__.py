"""Maps from raw rows to results: fitted to moments, applied block by block."""
