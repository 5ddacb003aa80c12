"""The user's query sees its delivery and nothing else."""

import http.server
import threading

import duckdb
import pytest

from tafelwerk.db import connect
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.options import ReadOptions
from tafelwerk.readers.records import prepare
from tafelwerk.readers.records.scan import Setting, with_records


def prepared(folder, query, content="sex,birth_date,n\nm,1960-01-01, 007 \nf,1961-01-01,\n"):
    (folder / "a.csv").write_text(content)
    known = Setting(query=prepare.Query("q.sql", query))
    with connect() as connection:

        def rows(scan):
            return connection.sql(f"FROM {scan.relation}").fetchall()

        return with_records(
            connection, folder / "a.csv", ReadOptions(), rows, name="a.csv", scratch=folder, known=known
        )


def test_cells_are_trimmed_text_and_the_query_may_be_any_select(tmp_path):
    query = (
        "-- für; alle\nWITH Own AS (FROM Delivery) SELECT n, year(birth_date::DATE) + k "
        "FROM own, range(1) AS r (k); -- end"
    )
    assert prepared(tmp_path, query) == [("007", 1960), (None, 1961)]


def test_a_large_file_with_a_subtotal(tmp_path):
    rows = "m,1960-01-01\n" * 1500
    assert prepared(tmp_path, "SELECT count(*) FROM delivery", f"sex,birth_date\n{rows}Total,\n{rows}") == [(3000,)]


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "one SELECT"),
        ("FROM delivery; FROM delivery", "one SELECT"),
        ("COPY delivery TO '{folder}/out.csv'", "one SELECT"),
        ("SET enable_external_access = true", "one SELECT"),
        ("ATTACH '{folder}/out.db'", "one SELECT"),
        ("SELEC 1", "no valid SQL"),
        ("SELECT 1", "reads no table"),
        ("FROM delivery, '{folder}/own.csv'", "reads .*own.csv"),
        ("SELECT (SELECT content FROM read_text('{folder}/own.csv')) FROM delivery", "reads read_text"),
        ("FROM delivery, glob('{folder}/*')", "reads glob"),
        ("FROM delivery, query('FROM delivery')", "reads query"),
        # Out of the scope of its WITH, the name is a file's. The parser lets that pass, and the settings do not.
        ('FROM delivery, (WITH "{folder}/own.csv" AS (SELECT 1) SELECT 2), "{folder}/own.csv"', "Permission"),
        ("SELECT current_date FROM delivery", "uses current_date"),
        ("SELECT age(birth_date::DATE) FROM delivery", "uses age"),
        ("FROM delivery WHERE random() < 2", "uses random"),
        ("FROM delivery USING SAMPLE 1", "uses SAMPLE"),
        ("SELECT n + 1 FROM delivery", "is text, so cast it"),
        ("SELECT absent FROM delivery", "q.sql fails on a.csv: .*absent"),
        ("SELECT *, 'm' AS sex FROM delivery", "REPLACE"),
    ],
)
def test_what_is_refused(tmp_path, query, message):
    (tmp_path / "own.csv").write_text("secret\n1\n")
    with pytest.raises(TafelwerkError, match=message):
        prepared(tmp_path, query.format(folder=tmp_path))
    assert not list(tmp_path.glob("out.*"))


def test_the_settings_alone_keep_out_files_and_the_network(tmp_path):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def handle(self):
            asked.append(self.client_address)

    (tmp_path / "own.csv").write_text("secret\n1\n")
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server, connect() as connection:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}/own.csv"
        assert connection.execute(f"FROM '{tmp_path}/own.csv'").fetchall() == [(1,)]
        prepare.confine(connection, tmp_path / "delivery.parquet")
        for place in (tmp_path / "own.csv", address):
            with pytest.raises(duckdb.PermissionException):
                connection.execute(f"FROM read_csv('{place}')")
        with pytest.raises(duckdb.Error, match="locked"):
            connection.execute("SET autoload_known_extensions = true")
        with pytest.raises(TafelwerkError, match="reads read_csv"):
            prepared(tmp_path, f"FROM delivery, read_csv('{address}')")
        server.shutdown()
    assert not asked
