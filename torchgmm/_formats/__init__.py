"""What users store: every name in a file, and how old files open."""
