{# The records in a working file. One that holds a single delivery keeps its order, and so needs no record numbers. #}
(
    SELECT *{{ ", file_row_number AS record" if numbered }}
    FROM read_parquet({{ paths | files }}, hive_partitioning = FALSE)
)
