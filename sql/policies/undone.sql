-- How many policies had a death in an earlier file, and have none in the records that stand.
SELECT count(*) FROM (FROM {{ earlier }} EXCEPT FROM {{ standing }})
