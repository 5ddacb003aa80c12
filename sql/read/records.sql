-- Policy records as the reader understands them, in file order.
SELECT
{% for role, expression in scan.typed.items() %}
    {{ expression }} AS {{ role | ident }},
{% endfor %}
{% for header, name in further.items() %}
    {{ scan.text(header) }} AS {{ name | ident }},
{% endfor %}
    -- The first cell that holds something unreadable.
    CASE
{% for role, header in scan.columns.items() %}
        WHEN ({{ scan.typed[role] }}) IS NULL AND NOT {{ scan.blank(role) }}
{% if role in dates %}
            OR ({{ scan.typed[role] }}) NOT BETWEEN DATE '0001-01-01' AND DATE '9999-12-31'
{% endif %}
            THEN [{{ role | literal }}, {{ header | ident }}::VARCHAR]
{% endfor %}
    END AS {{ fault | ident }}
FROM {{ scan.relation }}
