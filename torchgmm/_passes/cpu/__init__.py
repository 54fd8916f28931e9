"""The compiled CPU kernel. Of its files, only `kernel.py` knows the rest of the library."""
