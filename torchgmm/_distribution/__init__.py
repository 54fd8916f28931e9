"""Weights and components: the answer to every query, whoever made them."""
