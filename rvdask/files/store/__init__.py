"""The Zarr store: its format, claims, receipts and publishing."""
