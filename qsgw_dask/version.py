"""The version number, which a checkout that is not installed has too."""

__version__ = "0.2.0"
