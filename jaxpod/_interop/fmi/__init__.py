"""Plants that are FMUs. Importing this needs FMPy."""
