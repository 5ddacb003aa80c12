-- For each file, its sampled records, those with a like record in another file, and the same number for the controls.
WITH places AS (
    SELECT fingerprint, min(delivery) AS first, max(delivery) AS last FROM {{ samples }} WHERE NOT control GROUP BY ALL
)

SELECT
    delivery,
    count(*) FILTER (NOT control),
    count(*) FILTER (NOT control AND (first <> delivery OR last <> delivery)),
    count(*) FILTER (control AND (first <> delivery OR last <> delivery))
FROM {{ samples }}
LEFT JOIN places USING (fingerprint)
GROUP BY delivery
ORDER BY delivery
