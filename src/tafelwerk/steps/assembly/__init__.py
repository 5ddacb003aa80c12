"""Tables made of other tables: spliced, adjusted, continued, closed and mixed."""
