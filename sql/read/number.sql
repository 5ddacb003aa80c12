{# The text of `cell` as a number; NULL if it is none. With two patterns the mark is open, and a text that reads
   differently under both is none. #}
{% set text %}trim({% if currency %}replace({{ cell }}, {{ currency | literal }}, ''){% else %}{{ cell }}{% endif %}, {{ padding | literal }}){% endset %}
CASE
{% if type != "DOUBLE" %}
    {# The usual case needs no regular expression. The cast would take 1_000 too, and any point as decimal. #}
    WHEN NOT contains({{ cell }}, '_')
    {% if patterns | list != ["."] %}
        AND NOT contains({{ cell }}, '.')
    {% endif %}
        AND try_cast({{ cell }} AS {{ type }}) IS NOT NULL
        THEN try_cast({{ cell }} AS {{ type }})
{% endif %}
{% if patterns | length > 1 %}
    WHEN regexp_full_match({{ text }}, '[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}') THEN NULL
{% endif %}
{% for mark, pattern in patterns.items() %}
    WHEN regexp_full_match({{ text }}, {{ pattern | literal }})
        THEN try_cast(translate({{ text }}, {{ (mark ~ other[mark] ~ grouping) | literal }}, '.') AS {{ type }})
{% endfor %}
END
