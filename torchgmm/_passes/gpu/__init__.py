"""The Triton kernel. Only `kernel.py` may be imported where Triton is not installed."""
