"""Risk classes: their factors from experience, and their tables from factors or from an aggregate table."""
