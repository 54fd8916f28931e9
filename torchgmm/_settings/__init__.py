"""Settings as YAML and checkpoints hold them, and the objects that they stand for."""
