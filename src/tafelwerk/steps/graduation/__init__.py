"""From observed deaths to smooth rates."""
