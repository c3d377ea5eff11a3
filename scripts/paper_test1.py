"""The paper's Test 1, and Figure 2."""

import jax

import jaxpod

jax.config.update("jax_enable_x64", True)
jaxpod.paper.reproduce("out/paper/test1", ["test1"])
