"""Formulas on plain tensors, which know nothing of mixtures."""
