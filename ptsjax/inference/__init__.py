"""From a likelihood to a posterior: grid, Laplace, importance sampling and NUTS."""
