"""The paper's Section 4's example, and Figure 1."""

import jax

import jaxpod

jax.config.update("jax_enable_x64", True)
jaxpod.paper.reproduce("out/paper/example", ["example"])
