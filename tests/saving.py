def save(folder, content, name="input.csv"):
    """Write text or bytes as they are, line ends included, and return the path."""
    path = folder / name
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path
