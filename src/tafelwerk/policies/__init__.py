"""Policy records become exposure and deaths."""
