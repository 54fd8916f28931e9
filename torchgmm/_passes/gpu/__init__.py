"""Gaussian passes, whole iterations of EM and k-means, in Triton."""
