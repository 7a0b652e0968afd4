"""The release. Raise it when the classes of the warm start change: see ``restart/pickles.py``."""

__version__ = "0.3.0"
