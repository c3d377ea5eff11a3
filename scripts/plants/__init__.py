"""Plants from many fields, in dozens, each written with no look at the solver."""
