"""What the steps share: declarations, parameter types, sums of experience and the rate lookup."""
