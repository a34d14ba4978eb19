"""Random samples whose sample mean and covariance are exact, at any size."""
