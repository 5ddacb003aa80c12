"""Policy records drawn from a known table."""
