"""Results as stores, files and lazy arrays, and reading a store back."""
