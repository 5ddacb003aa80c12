-- What DuckDB takes when no limit is set: every core and most of the memory.
SELECT current_setting('threads'), current_setting('memory_limit')
