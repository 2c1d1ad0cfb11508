"""From Pyomo expressions to kernels that evaluate them and their derivatives."""
