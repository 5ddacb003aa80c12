-- For each delivery, the number of its bad records and a hash that changes when they do.
SELECT delivery, count(*), sum(hash(record, rule, other_delivery)) FROM bad GROUP BY delivery ORDER BY delivery
