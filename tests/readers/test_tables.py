from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from steer_pl import SteerError
from steer_pl.readers.layouts.table import read_delimited
from steer_pl.readers.protocols import read_protocol
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Dialect, read_table
from steer_pl.readers.text import read_yaml


def saved(text, encoding="utf-8"):
    Path("table.csv").write_bytes(text.encode(encoding))
    return Path("table.csv")


@st.composite
def saved_tables(draw):
    names = ["größe", "b", "c"][: draw(st.integers(2, 3))]
    values = np.random.default_rng(draw(st.integers(0, 99))).normal(0, 500, (6, len(names))).round(4)
    separator, decimal = draw(
        st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", ".")])
    )
    rows = [[name.upper() if draw(st.booleans()) else name for name in names]]
    rows += [[f"{value:.4f}".replace(".", decimal) for value in row] for row in values]
    if draw(st.booleans()):
        rows = [
            [str(number) if number else draw(st.sampled_from(["", "index"])), *row] for number, row in enumerate(rows)
        ]
    quote = draw(st.sampled_from(["", '"']))
    lines = [separator.join(f"{quote}{cell}{quote}" for cell in row) for row in rows]
    lines.insert(draw(st.integers(1, len(lines))), draw(st.sampled_from(["", separator * len(names)])))
    lines[:0] = draw(st.sampled_from([[], ["My export"], [f"Rig 2{separator}", ""], ["# made by the rig"]]))
    text = draw(st.sampled_from(["\n", "\r\n", "\r"])).join(lines)
    return text, draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])), names, values


@given(saved_tables())
def test_a_table_as_people_save_it_gives_the_same_numbers(case):
    text, encoding, names, values = case
    path = saved(text, encoding)
    np.testing.assert_array_equal(read_protocol(path, names[::-1], Dialect()).values, values[:, ::-1])
    np.testing.assert_array_equal(read_delimited(path, Reading(), True).clips[0].samples, values)


@pytest.mark.parametrize(
    "dates",
    [
        ["2024-01-30", "2024-02-02"],
        ["30/01/2024", "02/02/2024"],
        ["1/30/24", "2/2/24"],
        ["30.01.2024", "02.02.2024"],
        ["20240130", "20240202"],
        ["30 Jan 2024", "February 2 2024"],
        ["2024-01-30T09:00:00Z", "2024-02-02T10:00:00+01:00"],
    ],
)
def test_dates_in_any_spelling(dates):
    table = read_table(saved("time,x\n" + "".join(f"{date},1\n" for date in dates)), Dialect(), ["time"])
    assert table.times(0)[0].tolist() == [0, 3]


def test_an_ambiguous_date_names_the_setting_that_settles_it():
    path = saved("time,x\n01/02/2024,1\n03/02/2024,1\n")
    with pytest.raises(SteerError, match="day_first"):
        read_table(path, Dialect(), ["time"]).times(0)
    assert read_table(path, Dialect(day_first=True), ["time"]).times(0)[0][1] == 2
    assert read_table(path, Dialect(day_first=False), ["time"]).times(0)[0][1] == 60


def test_an_ambiguous_mark_names_the_setting_that_settles_it():
    path = saved("a\tb\n1,234\t2\n")
    with pytest.raises(SteerError, match="line 2.*decimal"):
        read_protocol(path, ["a", "b"], Dialect())
    assert [read_protocol(path, ["a", "b"], Dialect(decimal=mark)).values[0, 0] for mark in ".,"] == [1234, 1.234]


def test_one_column_may_have_decimal_commas():
    assert read_protocol(saved("dose\n1,5\n2\n"), ["dose"], Dialect()).values.tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,c\n1,2\n", "columns a, c, but this run's protocol has the columns a, b"),
        ("a,b,c\n1,2,3\n", "columns a, b, c"),
        ("1,2\n3,4\n", "no header"),
        ("a,b\n1,\n", "b is missing or infinite for session 1"),
        ("a,b\n1,2\nTotal,2\n", "line 3"),
        ("a,b\n1,2\n#DIV/0!,2\n", "line 3"),
        ("a,b\n1,2,3\n", "3 values for 2 columns"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_wrong_protocol_is_refused(text, message):
    with pytest.raises(SteerError, match=f"table.csv.*{message}"):
        read_protocol(saved(text), ["a", "b"], Dialect())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: " + "[" * 5000, "nesting"),
        ("a: 1\na: 2", "given again"),
        ("a: !!python/object:os.system {}", "YAML"),
        ("a: 1\nb: [2026-00-05]", "line 2 holds no valid timestamp"),
        ("a: !!bool maybe", "no valid bool"),
        ("a: !!map text", "expected a mapping"),
    ],
)
def test_hostile_yaml_is_refused(text, message):
    with pytest.raises(SteerError, match=message):
        read_yaml(saved(text))


@pytest.mark.parametrize(("word", "encoding"), [("電極の電極", "cp932"), ("剂量", "gbk")])
def test_another_code_page_is_refused_until_it_is_named(word, encoding):
    path = saved(f"a,{word}\n1,2\n", encoding)
    with pytest.raises(SteerError, match="UTF-8.*encoding"):
        read_table(path, Dialect())
    assert read_table(path, Dialect(encoding=encoding)).names == ["a", word]


def test_remarks_and_units_are_passed_over_but_a_stimulus_in_words_is_not():
    text = "a,b,{}\nmV,mV,-\n1,2,on\n3,4,off\n5,6,on\n"
    contents = read_delimited(saved(text.format("remarks")), Reading(), True)
    assert contents.clips[0].samples.tolist() == [[1, 2], [3, 4], [5, 6]] and "remarks" in contents.passed_over[0]
    with pytest.raises(SteerError, match="'stim', is 'on'"):
        read_delimited(saved(text.format("stim")), Reading(), True)
    assert read_protocol(saved("a,b\nmA,Hz\n1,2\n"), ["a", "b"], Dialect()).values.tolist() == [[1, 2]]
