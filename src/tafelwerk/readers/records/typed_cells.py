"""How each column of policy records is written, and the SQL that reads it."""

import collections
import contextlib
import datetime
import re
from collections.abc import Iterable, Iterator, Mapping

import duckdb

from tafelwerk.db import Connection, ident, literal, sql
from tafelwerk.errors import TafelwerkError
from tafelwerk.readers.cells import dates, numbers
from tafelwerk.readers.files.file import File
from tafelwerk.readers.files.grid import PADDING
from tafelwerk.readers.records.raw import IRREGULAR, RecordFile, damaged
from tafelwerk.readers.records.roles import AGE_ROLES, DATE_ROLES, EXIT_ROLES
from tafelwerk.readers.vocabulary import RECORD_ROLES, SEX_WORDS, check_sex_codes, sex_key, sex_of

AMOUNT = "DECIMAL(18, 2)"
_PADDING = PADDING.replace("\0", "")
is_integer = re.compile(r"U?(TINY|SMALL|BIG|HUGE)INT|U?INTEGER").fullmatch
_FRACTIONAL = re.compile(r"FLOAT|DOUBLE|DECIMAL\(.*\)").fullmatch
_UNDECODABLE = re.compile(
    "(?i)parquet file|thrift|TProtocol|decompress|snappy|zstd|out of buffer|read file|enough bytes"
).search
#: Formats in which a stray value of another format is unreadable rather than misread, so that a sample decides.
_SELF_EVIDENT = (dates.ISO, "YYYY/MM/DD", "YYYYMMDD", "DD.MM.YYYY")
_SIGNS = r"EUR|CHF|GBP|USD|S?Fr\.|[€$£]"
#: The dashes in 126.000,- stand for no cents.
_NO_CENTS = "([0-9][.,])[-\u2013\u2014]+"


class IrregularFile(TafelwerkError):
    """A large file that began and ended like clean CSV is not. Scan it again with `careful=True`."""


@contextlib.contextmanager
def as_plain_errors(file: File, raw: RecordFile) -> Iterator[None]:
    try:
        yield
    except (duckdb.Error, UnicodeDecodeError) as error:
        message = str(error)
        if raw.unchecked and re.search(f"CSV|[Uu]nicode|utf-8|{IRREGULAR}", message):
            raise IrregularFile(
                f"{file.name} has lines that are not records. `tafelwerk read` names the first."
            ) from None
        # DuckDB's Parquet decoder raises some errors without a class.
        undecodable = type(error) in (duckdb.Error, UnicodeDecodeError) or _UNDECODABLE(message)
        if file.format == "parquet" and undecodable:
            raise damaged(file.name, error) from None
        raise


def currency_of(texts: Iterable[str]) -> str:
    signs = {sign for text in texts for sign in re.findall(_SIGNS, text)}
    return signs.pop() if len(signs) == 1 else ""


class Cells:
    """Decides how each column is written, and gives the SQL that reads it."""

    def __init__(
        self,
        connection: Connection,
        file: File,
        raw: RecordFile,
        columns: Mapping[str, str],
        start: datetime.date | None,
    ) -> None:
        self.connection, self.file, self.raw, self.columns, self.start = connection, file, raw, columns, start
        self.options = file.options
        #: The format of each column of dates that are written as text or numbers.
        self.formats: dict[str, dates.DateFormat] = {}
        ages = {text for role in AGE_ROLES for text in raw.sample.get(columns.get(role, ""), ())}
        fractions = sum(bool(re.search("[.,]0*[1-9]", text)) for text in ages)
        # A stray fraction among whole entry ages is a slip.
        self.exact_ages = fractions > 0 and ("exit_age" in columns or 3 * fractions >= len(ages))

    def errors(self) -> contextlib.AbstractContextManager[None]:
        return as_plain_errors(self.file, self.raw)

    def _cell(self, header: str) -> str:
        return f"{ident(header)}::VARCHAR" if header in self.raw.types else ident(header)

    def _place(self, header: str) -> str:
        return f"{self.file.name}, column '{header}'"

    def _sampled(self, header: str) -> collections.Counter[str]:
        """Texts that may decide how a column is written. In Parquet, looking at all of them costs little."""
        deciding = self.file.format != "parquet" or header == self.columns.get("sex")
        return collections.Counter(self.raw.sample.get(header, ()) if deciding else ())

    def _counted(self, query: str, header: str, **values: object) -> collections.Counter[str]:
        """Texts that stand for the whole column."""
        if self.raw.complete:
            return self._sampled(header)
        counts: collections.Counter[str] = collections.Counter()
        statement = sql(f"read/{query}", cell=self._cell(header), relation=self.raw.relation, **values)
        for text, count in self.connection.sql(statement).fetchall():
            counts[text.strip(PADDING)] += count
        return counts

    def typed(self) -> dict[str, str]:
        columns = self.columns
        if renamed := [f"{role} = '{header}'" for role, header in columns.items() if header != role]:
            self.file.note(f"Columns: {', '.join(renamed)}.")
        typed = self._dates()
        for role, header in columns.items():
            dtype = self.raw.types.get(header, "")
            if role == "sex":
                typed[role] = self._sex(header)
            elif role == "amount":
                typed[role] = self.number(header, AMOUNT)
            elif role in AGE_ROLES:
                typed[role] = self._exact(header) if self.exact_ages else self._whole(header)
            elif role == "birth_year":
                self.file.note(f"'{header}' holds years of birth. Each is taken as the middle of its year, 1 July.")
                typed[role] = self._whole(header)
            elif role == "policy_id" and is_integer(dtype):
                typed[role] = ident(header)
            elif role not in typed:
                typed[role] = self.text(header)
        if self.options.sex:
            if "sex" in columns:
                raise TafelwerkError(
                    f"{self._place(columns['sex'])} gives each record's sex. Leave out the option `sex`."
                )
            typed["sex"] = literal(self.options.sex)
        return {role: typed[role] for role in RECORD_ROLES if role in typed}

    def blank(self, header: str, role: str) -> str:
        cell, dtype = self._cell(header), self.raw.types.get(header, "")
        if _FRACTIONAL(dtype) and role not in DATE_ROLES:
            return f"({ident(header)} IS NULL OR isnan({ident(header)}))"
        if dtype.startswith(("DATE", "TIMESTAMP")) or (dtype and role not in DATE_ROLES):
            return f"({ident(header)} IS NULL)"
        if role in ("policy_id", "person_id", "status", "cause"):
            return f"({self.text(header)} IS NULL)"
        nothing = dates.NO_DATE if role in DATE_ROLES else dates.NO_VALUE
        # Text that starts with 01 to 98 is never blank, and needs no regular expression.
        return (
            f"(CASE WHEN {cell} IS NULL THEN TRUE WHEN {cell} >= '01' AND {cell} < '99' THEN FALSE "
            f"ELSE regexp_full_match(trim({cell}, {literal(_PADDING)}), {literal(nothing)}) END)"
        )

    def text(self, header: str) -> str:
        cell = self._cell(header)
        if is_integer(self.raw.types.get(header, "")):
            return cell
        if 0 < len(seen := self._sampled(header)) <= 4 and "\0" not in "".join(seen):
            # A few codes: comparing is cheaper than trimming.
            usual = " OR ".join(f"{cell} = {literal(code)}" for code, _ in seen.most_common())
            return f"(CASE WHEN {usual} THEN {cell} ELSE nullif(trim({cell}, {literal(_PADDING)}), '') END)"
        trimmed = f"nullif(trim({cell}), '')"
        if header == self.columns.get("policy_id"):
            return f"(CASE WHEN {cell} >= '!' AND NOT ends_with({cell}, ' ') THEN {cell} ELSE {trimmed} END)"
        return trimmed

    def identifier(self, header: str) -> str:
        if _FRACTIONAL(stored := self.raw.types.get(header, "")):
            return f"nullif(regexp_replace({self._cell(header)}, '[.]0*$', ''), 'nan')"
        return ident(header) if is_integer(stored) else self.text(header)

    def _whole(self, header: str) -> str:
        if is_integer(self.raw.types.get(header, "")):
            return f"try_cast({ident(header)} AS INTEGER)"
        return f"try_cast(regexp_extract({self._cell(header)}, '^\\s*([0-9]+)([.,]0*)?\\s*$', 1) AS INTEGER)"

    def _exact(self, header: str) -> str:
        digits = f"regexp_extract({self._cell(header)}, '^\\s*([0-9]+([.,][0-9]*)?)\\s*$', 1)"
        return f"try_cast(replace({digits}, ',', '.') AS DOUBLE)"

    def _sex(self, header: str) -> str:
        codes, seen = self.options.sex_codes, self._sampled(header)
        check_sex_codes(seen, codes, self._place(header))
        known = {code: sex for code, _ in seen.most_common(8) if (sex := sex_of(code, codes)) and "\0" not in code}
        if not known and seen.total() > 2:
            code = next(iter(seen))[:40]
            raise TafelwerkError(
                f"{self._place(header)}: {code!r} is no known sex. Say what each code means, such as "
                f'sex_codes = {{"{code}" = "m"}} (--sex-codes {code}=m).'
            )
        given = {sex_key(code): sex for code, sex in codes.items()}
        # In text, comparing with the usual spellings is quickest. In Parquet, DuckDB looks each spelling up only once.
        usual = known if self.file.format != "parquet" else {}
        return _inline("sex", cell=self._cell(header), seen=usual, codes=given, words=SEX_WORDS)

    def number(self, header: str, dtype: str) -> str:
        stored = self.raw.types.get(header, "")
        if is_integer(stored) or _FRACTIONAL(stored):
            cast = f"try_cast({ident(header)} AS {dtype})"
            return f"(CASE WHEN isfinite({ident(header)}) THEN {cast} END)" if dtype == "DOUBLE" else cast
        texts = self._sampled(header) or self._counted("shapes", header)
        cell, currency = self._cell(header), currency_of(texts)
        if any(re.search(_NO_CENTS, text) for text in texts):
            cell = f"regexp_replace({cell}, {literal(_NO_CENTS)}, '\\100')"
        mark = self.raw.decimal or self.options.decimal or self._decimal_mark(header, texts, currency, dtype)
        return _inline(
            "number",
            cell=cell,
            type=dtype,
            currency=currency,
            patterns={each: numbers.pattern(each) for each in mark or ".,"},
            other=numbers.OTHER,
            grouping=numbers.GROUPING,
        )

    def _decimal_mark(self, header: str, texts: Mapping[str, int], currency: str, dtype: str) -> str | None:
        """None where only whole numbers were seen: then a doubtful value further on is unreadable."""

        def examine(texts: Mapping[str, int]) -> numbers.Evidence:
            return numbers.examine(re.sub(_NO_CENTS, r"\g<1>00", text).replace(currency, "").strip() for text in texts)

        found = examine(texts)
        if found.doubtful and not found.proofs:
            found = examine(self._counted("shapes", header))
        if len(found.proofs) > 1:
            raise numbers.mixed(self._place(header), found)
        if not found.proofs and not found.doubtful:
            return None
        others = {m for each in self.raw.headers for m in numbers.examine(self._sampled(each)).marks(trusted=False)}
        # Money has no three decimals, so even between commas 100.000 is in doubt.
        mark = numbers.decimal_mark(found, others, commas_delimit=self.raw.delimiter == "," and dtype != AMOUNT)
        if mark is None:
            raise numbers.ambiguous(self._place(header), found.doubtful or "")
        self.file.note(f"Numbers in '{header}' have a decimal {numbers.MARK_NAMES[mark]}.")
        return mark

    def _dates(self) -> dict[str, str]:
        headers = {role: header for role, header in self.columns.items() if role in DATE_ROLES}
        stored = {header: self._stored_date(header) for header in headers.values()}
        written = [header for header, expression in stored.items() if not expression]
        options = self.options
        if self.raw.counts_from_1904 and not options.date_format:
            options = options.model_copy(update={"date_format": "excel1904"})

        values = {header: dates.without_blanks(self._sampled(header)) for header in written}
        evident = [dates.DateFormat(name) for name in ([options.date_format] if options.date_format else _SELF_EVIDENT)]
        sampled = {
            header: next((each for each in evident if texts and len(each.fits(texts)) == len(texts)), None)
            for header, texts in values.items()
        }
        usual = next(filter(None, sampled.values()), None)
        open_formats = {}
        for header in written:
            if not self.raw.complete and (quick := sampled[header] or (None if values[header] else usual)):
                open_formats[header] = [quick], values[header]
            else:
                time = rf"^(.*[0-9]{{2}}){dates.TIME.removesuffix('?')}$".replace(".*", ".*?", 1)
                texts = dates.without_blanks(self._counted("values", header, time=time))
                open_formats[header] = dates.candidates(texts, options, self._place(header)), texts

        birth = headers.get("birth_date")
        settled = dates.settle(open_formats, options, self.file.name, birth)
        if not options.date_format:
            telling = (headers[role] for role in ("entry_date", *EXIT_ROLES, "birth_date") if role in headers)
            bare = {h: open_formats[h][1] for h in telling if h in settled and settled[h][0].origin}
            dates.check_origin(bare, birth, self.start, self.file.name)
        described = collections.defaultdict(list)
        for header, (format, why) in settled.items():
            if open_formats[header][1]:
                described[f"{format}{why}"].append(f"'{header}'")
                self.formats[header] = format
            stored[header] = self._written_date(header, format)
        for description, alike in described.items():
            self.file.note(f"Dates in {', '.join(alike)} are {description}.")
        for header in headers.values():
            if zone := self.raw.zones.get(header):
                self.file.note(f"Timestamps in '{header}' count by their day in the time zone {zone}.")
        return {role: stored[header] for role, header in headers.items()}

    def _written_date(self, header: str, format: dates.DateFormat) -> str:
        return _inline(
            "date",
            cell=self._cell(header),
            format=format,
            shape=re.sub("[YMD]", "_", format.name),
            months=dates.MONTHS,
            century_start=self.options.century_start or "NULL",
        )

    def _stored_date(self, header: str) -> str:
        dtype = self.raw.types.get(header, "")
        if dtype.startswith("TIMESTAMP"):
            return f"{self.raw.local(header)}::DATE"
        return ident(header) if dtype == "DATE" else ""

    def other_sex(self, header: str) -> str:
        return _inline("sex", cell=self.text(header), seen={}, codes={}, words=SEX_WORDS)

    def other_date(self, header: str) -> str | None:
        if stored := self._stored_date(header):
            return stored
        texts = dates.without_blanks(collections.Counter(self.raw.sample.get(header, ())))
        if not texts and self.raw.complete:
            return None
        # The file's own formats first, and of those the entry's. An empty sample suits any.
        own = sorted(self.formats.items(), key=lambda item: item[0] != self.columns.get("entry_date"))
        for format in (*(format for _, format in own), *dates.UNMISTAKABLE):
            if sum(format.fits(texts).values()) >= 0.9 * sum(texts.values()):
                return self._written_date(header, format)
        return None

    def hours(self, header: str) -> list[str]:
        texts = self.raw.sample.get(header, ())
        if header in self.raw.zones:
            local = f"SELECT {self.raw.local(header)}::VARCHAR FROM {self.raw.relation} LIMIT 1000"
            texts = [text for (text,) in self.connection.sql(local).fetchall() if text]
        found = (re.search(r"[ T:](\d\d:\d\d)(:\d\d)?", text) for text in texts)
        return [time[1] + (time[2] or ":00") for time in found if time]


def _inline(name: str, **values: object) -> str:
    return f"({sql(f'read/{name}', padding=_PADDING, **values).strip()})"
