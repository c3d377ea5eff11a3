"""Plants from CasADi and do-mpc, translated to JAX. Importing this needs CasADi."""
