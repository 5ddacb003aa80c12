-- The next bad records of a delivery.
SELECT record FROM bad WHERE delivery = {{ delivery }} AND record > {{ after }} ORDER BY record LIMIT {{ size }}
