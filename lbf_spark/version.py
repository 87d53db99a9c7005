"""Not from package metadata, which a wheel given to --py-files may not show."""

__version__ = "0.2.0"
