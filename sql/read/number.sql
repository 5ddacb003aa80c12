{# The text of `cell` as a number; NULL if it is none. With two patterns the mark is open, and a text that reads
   differently under both is none. #}
{% set text %}trim({% if currency %}replace({{ cell }}, {{ currency | literal }}, ''){% else %}{{ cell }}{% endif %}, {{ padding | literal }}){% endset %}
CASE
    {# The usual case: digits, and perhaps cents. #}
    WHEN regexp_full_match({{ cell }}, '[0-9]+{{ "([.][0-9]{1,2})?" if "." in patterns }}') THEN try_cast({{ cell }} AS {{ type }})
{% if patterns | length > 1 %}
    WHEN regexp_full_match({{ text }}, '[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}') THEN NULL
{% endif %}
{% for mark, pattern in patterns.items() %}
    WHEN regexp_full_match({{ text }}, {{ pattern | literal }})
        THEN try_cast(translate({{ text }}, {{ (mark ~ other[mark] ~ grouping) | literal }}, '.') AS {{ type }})
{% endfor %}
END
