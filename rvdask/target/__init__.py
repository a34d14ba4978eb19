"""From the target options to a mean, a covariance and marginals; checking and repairing them."""
