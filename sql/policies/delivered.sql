{# A file's records with the file's place among the deliveries, which is no property of its content. #}
(SELECT *, {{ position }} AS delivery FROM {{ relation }})
