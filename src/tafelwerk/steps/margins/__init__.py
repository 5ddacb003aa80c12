"""Safety margins, and whether they suffice."""
