"""The solver for prediction at any size: conjugate gradients, and fast products and priors."""
