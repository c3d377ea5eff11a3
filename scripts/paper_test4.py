"""The paper's Test 4, and Figure 6."""

import jax

import jaxpod

jax.config.update("jax_enable_x64", True)
jaxpod.paper.reproduce("out/paper/test4", ["test4"])
