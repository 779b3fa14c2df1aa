import bz2
import gzip
import lzma
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from numpy.testing import assert_array_equal

from pmcore._data.files import delimited
from pmcore._data.read import read_responses

Y = np.array([[1, 0, np.nan], [0, 1, 1], [1, 1, 0]])
PERSONS, ITEMS = ["Zoë", "bo", "al"], ["q1", "q2", "q3"]
FRAME = pd.DataFrame(Y, index=pd.Index(PERSONS, name="id"), columns=ITEMS)
CLEAN = "id,q1,q2,q3\nZoë,1,0,\nbo,0,1,1\nal,1,1,0\n"
LONG = (
    "person,item,response\nZoë,q1,1\nZoë,q2,0\nbo,q1,0\nbo,q2,1\nbo,q3,1\n"
    "al,q1,1\nal,q2,1\nal,q3,0\n"
)
PY_IRT = """{"subject_id": "Zoë", "responses": {"q1": 1, "q2": 0}}

{"subject_id": "bo", "responses": {"q1": false, "q2": true, "q3": 1}}
{"subject_id": "al", "responses": {"q3": 0, "q1": 1, "q2": 1}}
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "answers.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_responses(path, **options)

    return read


def assert_clean(responses):
    assert (list(responses.persons), list(responses.items)) == (PERSONS, ITEMS)
    assert_array_equal(responses, Y)


SAVED = {
    "plain": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: "\n" + text.replace("\n", "\n\n  \n"),
    "decomposed": lambda text: text.replace("ë", "e\u0308", 1),
    "fenced": lambda text: f"```csv\n{text}```\n",
    "unseen marks": lambda text: text.replace("bo", "\ufeffb\u200bo", 1) + "\x1a",
    "coloured": lambda text: text.replace("bo", "\x1b[32mbo\x1b[0m", 1),
    "gzip": lambda text: gzip.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zstd": lambda text: pa.compress(text.encode(), "zstd", asbytes=True),
}
TYPED = {
    "tabs": lambda text: text.replace(",", "\t"),
    "decimal commas": lambda text: text.replace(",", ";").replace(";1", ";1,0"),
    "sep line": lambda text: "sep=|\n" + text.replace(",", "|"),
    "spaces": lambda text: text.replace(",\n", ",.\n").replace(",", "  "),
    "stray spaces": lambda text: text.replace(",", " , "),
    "title": lambda text: "Spring exam\nBy form, by date\n\n" + text,
    "padded title": lambda text: "Spring exam,,,\n,,,\n" + text,
    "blank rows": lambda text: text + ",,\n",
    "margins": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
    "words": lambda text: text.replace(",1", ",TRUE").replace(",0", ",False"),
    "signed": lambda text: text.replace(",0", ",-1").replace(",\n", ",NA\n"),
}


@pytest.mark.parametrize("text", [CLEAN, LONG, PY_IRT], ids=["wide", "long", "py-irt"])
@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(read, text, form):
    assert_clean(read(SAVED[form](text)))


@pytest.mark.parametrize("text", [CLEAN, LONG], ids=["wide", "long"])
@pytest.mark.parametrize("form", TYPED)
def test_however_it_was_typed(read, text, form):
    assert_clean(read(TYPED[form](text)))


@pytest.mark.parametrize("heading", ["", ",", "pupil,", "Student_ID,"])
def test_id_headings(read, heading):
    assert_clean(read(CLEAN.replace("id,", heading)))


def test_chunks_join(read, monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CELLS", 1)
    monkeypatch.setattr(delimited, "_MIN_CHUNK_ROWS", 2)
    assert_clean(read(CLEAN))
    assert_clean(read(LONG))


def test_a_code_page_is_not_guessed_silently(read):
    with pytest.warns(UserWarning, match="encoding="):
        assert_clean(read(CLEAN.encode("cp1252")))
    assert_clean(read(CLEAN.encode("cp850"), encoding="cp850"))


@pytest.mark.parametrize("sep", [",", "\t"])
def test_empty_cells_are_a_person_and_a_blank_line_is_not(read, sep):
    responses = read("a,b\n,\n1,0\n\n,\n".replace(",", sep))
    assert_array_equal(responses, [[np.nan, np.nan], [1, 0], [np.nan, np.nan]])


def test_a_first_row_of_answers_is_not_a_header(read):
    assert_array_equal(read("1,0,\n0,1,1\n1,1,0\n"), Y)
    assert_array_equal(read("Zoë,1,0,\nbo,0,1,1\nal,1,1,0\n"), Y)
    assert_array_equal(read("0,1,2\n1,0,\n0,1,1\n1,1,0\n"), Y)
    assert read("0,1\n1,1\n", header=None).shape == (2, 2)
    assert read("0,1\n1,1\n", header=0).shape == (1, 2)


def test_ids_are_numbers_only_if_nothing_is_lost(read):
    assert list(read("id,a\n7,1\n8,0\n").persons) == [7, 8]
    assert list(read("id,a\n7,1\n007,0\n").persons) == ["7", "007"]
    assert list(read("id,a\n7,1\n007,0\nNA,1\n").persons) == ["7", "007", "NA"]


def test_choices_with_codes(read):
    responses = read("id,a,b\n1,A,9\n2,C,D\n", key={"a": "A", "b": "D"}, missing=9)
    assert_array_equal(responses, [[1, np.nan], [0, 1]])


def test_doubtful_files_warn(read):
    with pytest.warns(UserWarning, match="line 4 has fewer than 4 cells"):
        read(CLEAN[:-3])
    with pytest.warns(UserWarning, match="'bo', 'BO'"):
        read(LONG.replace("bo,q3", "BO,q3"))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "no responses"),
        ("0,1\n1,1\n", {}, "header=None"),
        ("A,B\nB,A\nA,B\n", {"key": ["A", "B"]}, "header=None"),
        ("1,9,0\n1,1,0\n", {}, "header=None"),
        ("a,a\n1,0\n", {}, "repeat: 'a'"),
        ("a,b\n1,0\n1,0,1\n", {}, "Column 3 .* no name"),
        ("a,b\n" + "1,0\n" * 300 + "1,0,1\n", {}, "Line 302 has 3 cells"),
        (CLEAN.replace("0,\n", "0,9\n"), {}, r"answers.csv.*'Zoë', item 'q3'.*missing=\[9\]"),
        (CLEAN.replace("bo", ""), {}, "person label is empty in data row 2"),
        ("user,task,ok\n1,55,1\n1,56,0\n", {}, "item= and response="),
        (CLEAN, {"on_disk": True}, "does not apply to text"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], {}, "damaged or incomplete"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0", {}, "neither text nor a known format"),
        (PY_IRT, {"sep": ","}, "does not apply to JSON"),
        (PY_IRT.replace('"bo"', '"bo", "responses": {}'), {}, "Line 3 gives a field twice"),
        (CLEAN, {"encoding": "utf-9"}, "is unknown"),
        ("a,b\n" + "1,0\n" * 2000 + "1\0,0\n", {}, "Line 2,002 has a zero byte"),
        ("ann,1,9,0\nbo,1,1,0\n", {}, "header=None"),
        ("1,2,3\n2,1,1\n", {"categories": "infer"}, "header=None"),
        ("3,4,99\n2,1,1\n", {"categories": "infer"}, "header=None"),
        ("low,unsure\nlow,high\n", {"categories": ["low", "high"]}, "header=None"),
        (PY_IRT + "{", {}, "Line 5 is not JSON"),
        (PY_IRT.replace('"q2": 0', '"q1": 0'), {}, "duplicates="),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_refusals(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


WRITERS = {
    "csv.zip": lambda path: FRAME.to_csv(path),
    "xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
    "parquet": lambda path: FRAME.astype("boolean").to_parquet(path),
    "long.parquet": lambda path: (
        FRAME.rename_axis(index="person", columns="item")
        .stack()
        .to_frame("response")
        .to_parquet(path)
    ),
    "sav": lambda path: pyreadstat.write_sav(
        FRAME.fillna(9).reset_index(), str(path), missing_ranges={"q3": [9]}
    ),
    "dta": lambda path: FRAME.to_stata(path, version=118, value_labels={"q1": {0: "no", 1: "yes"}}),
    "json": lambda path: FRAME.reset_index().to_json(path, orient="records", indent=1),
    "jsonl": lambda path: FRAME.reset_index().to_json(path, orient="records", lines=True),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_other_formats(suffix, tmp_path):
    WRITERS[suffix](tmp_path / f"y.{suffix}")
    assert_clean(read_responses(tmp_path / f"y.{suffix}"))


def test_one_of_several_sheets_must_be_chosen(tmp_path):
    with pd.ExcelWriter(tmp_path / "y.xlsx") as book:
        (1 - FRAME).to_excel(book, sheet_name="autumn")
        FRAME.to_excel(book, sheet_name="spring")
    with pytest.raises(ValueError, match=r"'autumn', 'spring'.*sheet="):
        read_responses(tmp_path / "y.xlsx")
    assert_clean(read_responses(tmp_path / "y.xlsx", sheet="spring"))


@pytest.mark.parametrize(
    "name",
    ["lsat6", "lsat7", "sat12", "czmatura2019_math", "pisa2009_12countries", "swebench_verified"],
)
def test_real_wide_files(real_data, name):
    path = real_data / f"{name}.csv.gz"
    pd.testing.assert_frame_equal(read_responses(path).to_pandas(), pd.read_csv(path, dtype=float))


def test_real_long_files(real_data):
    assert read_responses(real_data / "ela_forms_long.csv.gz").shape == (98_443, 88)
    path = real_data / "assistments2009_long.csv.gz"
    responses = read_responses(path, duplicates="first")
    first = pd.read_csv(path).drop_duplicates(["person", "item"])
    block = responses._store.block
    assert (block.shape, block.nnz) == ((3114, 17_708), len(first))
    cells = (
        responses.persons.get_indexer(first["person"]),
        responses.items.get_indexer(first["item"]),
    )
    assert_array_equal(block[cells], first["response"])


def test_real_raw_files(real_data):
    log = read_responses(
        real_data / "raw/assistments09_preprocessed_data_train.csv",
        person="user_id",
        item="item_id",
        response="correct",
        duplicates="first",
    )
    assert log.shape == (121, 7424)
    agents = read_responses(real_data / "raw/swebench_verified_responses.jsonl").to_pandas()
    clean = pd.read_csv(real_data / "swebench_verified.csv.gz")
    assert_array_equal(agents[clean.columns], clean[:20])


@pytest.mark.parametrize("rows", [[0, 1, 2], [1, 2, 3], [17, 4, 90]])
@pytest.mark.parametrize(("name", "options"), [("StudentID", {}), ("code", {"person": "code"})])
@pytest.mark.parametrize("index_label", ["", "Unnamed: 0"])
def test_row_numbers_beside_an_id_column(tmp_path, rows, name, options, index_label):
    table = FRAME.reset_index(names=name).set_axis(rows)
    table.to_csv(tmp_path / "exam.csv", index_label=index_label)
    found = read_responses(tmp_path / "exam.csv", **options)
    assert (list(found.persons), list(found.items)) == (PERSONS, ITEMS)
    assert_array_equal(found.to_pandas().to_numpy(float), Y)


@pytest.mark.parametrize("text", [LONG, "\ufeff" + LONG, LONG.replace("\n", "\r\n")])
def test_one_legacy_byte_is_the_same_letter(read, text):
    with pytest.warns(UserWarning, match="first on line 2"):
        assert_clean(read(text.encode().replace("ë".encode(), b"\xeb", 1)))


@pytest.mark.parametrize("byte", range(0, 256, 5))
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_a_stray_byte_never_splits_a_person_unnoticed(read, byte):
    if chr(byte).isascii() and chr(byte).isprintable():
        byte += 128
    try:
        found = read(LONG.encode().replace(b"bo,q2", b"bo%c,q2" % byte))
    except (ValueError, UserWarning) as error:
        assert re.search("Line 5|data row 4|line 5|kept apart|zero bytes", str(error))
    else:
        assert_array_equal(found, Y)


def test_kinds_of_space_do_not_split_a_person(read):
    assert read(LONG.replace("bo", "bo\xa0li", 1).replace("bo,", "bo li,")).shape == (3, 3)


@pytest.mark.parametrize("names", ["model,2,0,1", "model,1,12,5", "model,5,9,12", "model,x,y,z"])
def test_item_names_may_look_like_codes(read, names):
    responses = read(CLEAN.replace("id,q1,q2,q3", names), missing=[9, "X"])
    assert list(responses.items) == names.split(",")[1:]


def test_ordered_answers_need_no_header(read):
    assert_array_equal(read("3,1,2\n2,2,1\n1,2,1\n", categories=3)._store.block[0], [2, 0, 1])
    assert read("ann,low,top\nbo,top,low\nal,top,top\n", categories=["low", "top"]).shape == (3, 2)


@pytest.mark.parametrize(
    ("stored", "expected"),
    [
        ("><f>A2</f><v/>", None),
        ("><f>A2</f><v>0</v>", None),
        ("><f>A2</f><v>1</v>", 1),
        (' t="str"><f>A2</f><v></v>', np.nan),
    ],
)
def test_formulas_are_read_only_where_they_were_calculated(tmp_path, stored, expected):
    book = openpyxl.Workbook()
    for row in (["q1", "q2"], [1, "=A2"], [0, 1]):
        book.active.append(row)
    book.save(tmp_path / "new.xlsx")
    path = tmp_path / "y.xlsx"
    with zipfile.ZipFile(tmp_path / "new.xlsx") as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"><f>A2</f>.*?(?=</c>)", stored.encode(), old.read(name)))
    if expected is None:
        with pytest.raises(ValueError, match="'B2' has no stored result"):
            read_responses(path)
        assert read_responses(path, columns=["q1"]).shape == (2, 1)
    else:
        assert_array_equal(read_responses(path), [[1, expected], [0, 1]])
