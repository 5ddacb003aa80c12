{# A working file. It is searched by ranges only, so bloom filters would be wasted time. #}
COPY (
{{ query }}
) TO {{ path | literal }} (FORMAT parquet, COMPRESSION lz4, WRITE_BLOOM_FILTER FALSE, USE_TMP_FILE FALSE)
