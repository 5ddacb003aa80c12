{# The sound records of a relation, or the bad ones. #}
(FROM {{ relation }} WHERE rule IS {{ "NULL" if sound else "NOT NULL" }})
