"""Which charts a table gets, and drawing them."""
