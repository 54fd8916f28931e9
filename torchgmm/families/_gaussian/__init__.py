"""The Gaussian family, and what only it has: covariance structures, a floor and closed forms."""
