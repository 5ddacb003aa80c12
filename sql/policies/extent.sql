-- The days that the sound records span, for a message.
SELECT min(entry_date), CASE WHEN count(exit_date) = count(*) THEN max(exit_date) END FROM {{ records }} WHERE rule IS NULL
