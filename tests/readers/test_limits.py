"""Files beyond the stated limits are refused before they fill the memory."""

import gzip
import io
import zipfile
from pathlib import Path

import pytest
from readers.saving import as_ods, as_xlsx, as_zip, read_text

from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.files import file as files


def rewritten(workbook, old, new):
    with zipfile.ZipFile(io.BytesIO(workbook)) as archive:
        return as_zip({name: archive.read(name).replace(old, new) for name in archive.namelist()})


def declared_as_huge(workbook):
    size = workbook.index(b"PK\x01\x02") + 24
    return workbook[:size] + (files.MAX_WORKBOOK_BYTES + 1).to_bytes(4, "little") + workbook[size + 4 :]


TABLE = as_xlsx({"T": [["age", "q"], [40, 0.1]]})
ENTITIES = '<!DOCTYPE x [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]>'
CASES = {
    "long line": (lambda: "age,q\n40," + "1" * (files.MAX_LINE + 1), "line 2: longer than the limit"),
    "long packed line": (lambda: gzip.compress(b"a" * 10_000_000) * 500, "line 1: longer than the limit"),
    "long line of a record": (lambda: "birth_date,x\n1960-01-01," + "1" * 2 * files.MAX_LINE, "line 2: longer"),
    "columns": (lambda: "age,q" + ",x" * files.MAX_COLUMNS + "\n40,0.1", "limit of 5,000 columns"),
    "unpacked workbook": (lambda: declared_as_huge(TABLE), "unpacks to more than the limit"),
    "far cell": (lambda: rewritten(TABLE, b'r="B2"', b'r="GJH1048576"'), "1,048,576 rows and 5,000 columns"),
    "repeated rows": (lambda: as_ods([["age", "q"]], ' table:number-rows-repeated="999999999"'), "the limits are"),
    "entities": (lambda: f"{ENTITIES}<XTbML>&b;</XTbML>", "XML entities"),
    "external entity": (lambda: '<!DOCTYPE x [<!ENTITY a SYSTEM "other.txt">]><XTbML>&a;</XTbML>', "XML entities"),
    "entities in a workbook": (lambda: rewritten(TABLE, b"<sst", ENTITIES.encode() + b"<sst"), "XML entities"),
    "nesting": (lambda: f"<XTbML><Table><Values>{'<Axis>' * 5000}{'</Axis>' * 5000}</Values></Table></XTbML>", "axis"),
    "lost end tags": (lambda: rewritten(as_ods([["age", "q"]]), b"</table:table>", b"<!--"), "cannot be read"),
    "xls cut off": (lambda: Path(__file__).with_name("excel97.xls").read_bytes()[:4000], "is damaged"),
    "archive of several": (lambda: as_zip({"a.csv": "a", "b.csv": "b"}), "holds 2 files"),
}


@pytest.mark.parametrize("case", CASES)
def test_refused(tmp_path, case):
    content, message = CASES[case]
    with pytest.raises(TafelwerkError, match=message):
        read_text(tmp_path, content())
