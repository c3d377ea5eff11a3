"""One parser for each file format.

Nothing here imports the rest of jaxpod, so that `worker` starts without loading JAX.
"""
