-- Where each bad record lies, and what is wrong with it.
CREATE OR REPLACE TEMP TABLE bad AS
{% for relation in broken %}
{{ "UNION ALL" if not loop.first }}
SELECT delivery, record, rule, NULL::INTEGER AS other_delivery FROM {{ relation }} WHERE rule IS NOT NULL
{% endfor %}
{% for relation in spells %}
{{ "UNION ALL" if broken or not loop.first }}
SELECT delivery, record, rule, other_delivery FROM {{ relation }} WHERE rule IS NOT NULL
{% endfor %}
