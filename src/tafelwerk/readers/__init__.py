"""A file as users bring it becomes a tidy frame."""
