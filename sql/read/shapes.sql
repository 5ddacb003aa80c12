-- One text for each way in which a column writes its numbers, from which the decimal mark is decided.
SELECT min({{ cell }}) AS value, count(*) AS records
FROM {{ relation }}
WHERE {{ cell }} IS NOT NULL
GROUP BY translate({{ cell }}, '123456789', '000000000'), starts_with({{ cell }}, '0')
ORDER BY records DESC, value
LIMIT 10000
