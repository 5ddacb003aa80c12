-- One row if the relation has any.
SELECT 1 FROM {{ relation }} LIMIT 1
