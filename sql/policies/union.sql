{# Several relations of records as one. #}
(
{% for relation in relations %}
    {{ "UNION ALL BY NAME " if not loop.first }}FROM {{ relation }}
{% endfor %}
)
