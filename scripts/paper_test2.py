"""The paper's Test 2, Table 1 and Figure 3."""

import jax

import jaxpod

jax.config.update("jax_enable_x64", True)
jaxpod.paper.reproduce("out/paper/test2", ["test2"])
