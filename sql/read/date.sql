{# The text of `cell` as a date in one format; NULL if it is none. #}
{% set text %}trim({{ cell }}, {{ padding | literal }}){% endset %}
{% set number %}replace({{ text }}, ',', '.')::DOUBLE{% endset %}
{% macro field(name) %}
regexp_extract({{ text }}, {{ ("^" ~ format.pattern ~ "$") | literal }}, {{ format.fields.index(name) + 1 }})
{%- endmacro %}
CASE
{% if format.strptime %}
    {# The usual case, without a regular expression. #}
    WHEN {{ cell }} LIKE {{ shape | literal }} THEN
    {% if format.name in ("YYYY-MM-DD", "YYYY/MM/DD") %}
        try_cast({{ cell }} AS DATE)
    {% else %}
        try_strptime({{ cell }}, {{ format.strptime | literal }})::DATE
    {% endif %}
    WHEN {{ cell }} IS NULL THEN NULL
{% endif %}
{% if format.name.startswith("excel") %}
    {# Excel has no number for the oldest dates of birth, and leaves them as text. #}
    WHEN {{ cell }} LIKE '____-__-__%' THEN try_cast({{ cell }} AS DATE)
{% endif %}
    WHEN regexp_full_match({{ text }}, {{ format.pattern | literal }}) THEN try(
{% if format.name == "excel" %}
        {# Excel counts a 29 February 1900 that never was. #}
        DATE '1899-12-30' + floor({{ number }})::INTEGER + ({{ number }} < 60)::INTEGER
{% elif format.origin %}
        {{ format.origin | literal }} + floor({{ number }})::INTEGER
{% elif format.name == "decimal_year" %}
        {# The day in which the moment lies. The allowance keeps a day's start, rounded to four decimals, in that day. #}
        make_date(floor({{ number }})::INTEGER, 1, 1)
        + floor({{ number }} % 1 * dayofyear(make_date(floor({{ number }})::INTEGER, 12, 31)) + 0.02)::INTEGER
{% else %}
        make_date(
    {% if "YY" in format.fields %}
            {{ century_start }} + ({{ field("YY") }}::INTEGER + 100 - {{ century_start }} % 100) % 100,
    {% else %}
            {{ field("YYYY") }}::INTEGER,
    {% endif %}
    {% if "MMM" in format.fields %}
            CASE lower({{ field("MMM") }})
        {% for spellings in months %}
            {% set month = loop.index %}
                {% for spelling in spellings.split("|") %}WHEN {{ spelling | literal }} THEN {{ month }} {% endfor %}

        {% endfor %}
            END,
    {% elif format.grain == "year" %}
            7,
    {% elif format.lost_zero %}
            rpad({{ field("MM") }}, 2, '0')::INTEGER,
    {% else %}
            {{ field("MM") }}::INTEGER,
    {% endif %}
            {{ field("DD") ~ "::INTEGER" if format.grain == "day" else 15 if format.grain == "month" else 1 }}
        )
{% endif %}
    )
END
