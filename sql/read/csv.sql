{# A text file as a FROM expression. Every option is explicit, so DuckDB guesses nothing. #}
(
    FROM read_csv(
        {{ path | literal }},
        columns = { {% for header in headers %}{{ header | literal }}: 'VARCHAR', {% endfor %} },
        delim = {{ delimiter | literal }}, quote = '"', escape = '"', comment = '',
        header = true, auto_detect = false, strict_mode = true,
        compression = 'none', hive_partitioning = false, max_line_size = {{ max_line }}
    )
{% if guard %}
    {# An empty row, a total or a second header: the file has to be read row by row after all. #}
    WHERE CASE
        WHEN {% for header in guard %}{{ header | ident }} IS NULL{{ " AND " if not loop.last }}{% endfor %}

            OR {{ guard[0] | ident }} = {{ guard[0] | literal }}
        THEN error({{ irregular | literal }})
        ELSE TRUE
    END
{% endif %}
)
