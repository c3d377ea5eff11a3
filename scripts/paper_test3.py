"""The paper's Test 3, and Figures 4 and 5."""

import jax

import jaxpod

jax.config.update("jax_enable_x64", True)
jaxpod.paper.reproduce("out/paper/test3", ["test3"])
