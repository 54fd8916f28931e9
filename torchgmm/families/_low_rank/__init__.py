"""Gaussians with covariances `W Wᵀ + diag`: mixtures of factor analyzers."""
