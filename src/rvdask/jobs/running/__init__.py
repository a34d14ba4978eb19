"""The one pipeline, which plans a recipe, fits its map and measures the result."""
