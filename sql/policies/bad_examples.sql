-- The first few bad records under each rule.
WITH firsts AS (
    SELECT unnest(min({delivery: delivery, record: record}, {{ each }}), recursive := TRUE) FROM bad GROUP BY rule
)

SELECT delivery, list(record ORDER BY record) FROM firsts GROUP BY delivery ORDER BY delivery
