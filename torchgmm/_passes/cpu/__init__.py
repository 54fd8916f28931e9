"""The compiled CPU kernel. Only `kernel.py` and `student.py` know the rest of the library."""
