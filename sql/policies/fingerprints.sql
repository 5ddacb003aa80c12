-- A sample of the records, known by what an extract does not change. A record is in every file's sample or in none.
-- Each also has a control, born four years earlier, which can match another record only by chance.
SELECT hash(sex, birth_date - 1461 * control::INTEGER, entry_date, cents) AS fingerprint, control
FROM {{ records }}
CROSS JOIN (VALUES (FALSE), (TRUE)) AS controls (control)
WHERE rule IS NULL AND fingerprint % {{ one_in }} = 0
