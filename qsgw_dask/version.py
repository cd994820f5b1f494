"""The version number, which a checkout that is not installed has too."""

__version__ = "0.1.0"
