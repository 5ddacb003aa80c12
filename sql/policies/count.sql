SELECT count(*) FROM {{ relation }}
