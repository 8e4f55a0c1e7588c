"""Advice on reading and writing files."""

import numpy as np
import pandas as pd

import jaxgrad as jg
from tests.advice.following import LAW, advice, following, noting, q, written


def read(text, **options):
    return jg.read_table(written(text), **options)


def dates(text):
    return lambda **options: read(text, **options).dates("d").astype(str)


def numbers(text):
    return lambda **options: read(text, **options).numbers("x")


def levels(text):
    return lambda **options: sorted(read(text, **options).labels("g").levels)


def encoded(text, stored):
    return lambda **options: jg.read_table(written(f"g,x\n{text},1\n", encoding=stored), **options).labels("g").levels


def rates(text):
    return lambda text=text, **options: jg.read_standard_table(written(text), **options).q


def by_sex(follow=False):
    text = "sex,x\nmale,1\nfemale,2\n"
    return (read(text).where({"sex": "female"}) if follow else read(text, sex="female")).numbers("x")


def xtbml(**options):
    jg.write_xtbml(LAW, "a.xml", **options)
    return jg.read_standard_table("a.xml").q[0]


def durations(unit=None):
    days = pd.Series(pd.to_timedelta([10, 20], unit="D"))
    return jg.lifetimes(pd.DataFrame({"t": days if unit is None else days / unit}), exit="t").lower


test_reading = following(
    advice('pass decimal="."', numbers("x;y\n1.234;a\n2.345;b\n3,456;c\n"), [1.234, 2.345, 3456], decimal="."),
    advice('or decimal=","', numbers('x,y\n"1,234",a\n"2,345",b\n'), [1.234, 2.345], decimal=","),
    advice('date_order="dmy"', dates("d,x\n01/02/2020,1\n"), "2020-02-01", date_order="dmy"),
    advice('date_order="mdy"', dates("d,x\n01/02/2020,1\n"), "2020-01-02", date_order="mdy"),
    advice("latest_year=2030", dates("d,x\n25-Jan-45,1\n"), "1945-01-25", latest_year=2030),
    advice("with missing=", dates("d,x\n2020-01-31,1\nopen,2\n"), ["2020-01-31", "NaT"], missing=["open"]),
    advice("pass merge_labels=True", lambda **k: len(levels("g,x\nMale,1\nmale,2\n")(**k)), 1, merge_labels=True),
    advice(
        "Try utf-8, utf-16 or cp1252",
        lambda encoding="ansi9": encoded("é", "cp1252")(encoding=encoding),
        "é",
        encoding="cp1252",
    ),
    advice("If that is wrong, pass encoding=", encoded("Győr", "cp1250"), "Győr", encoding="cp1250"),
    advice("Leave out sheet=", lambda sheet="one": read("x,y\n1,2\n", sheet=sheet).numbers("x"), 1, sheet=None),
    advice("the header's line with header=", lambda **k: read("1,2\n3,4\n", **k).numbers("1"), 3, header=1),
    advice('pass keep="Total"', numbers("g,x\nTotal,1\nb,5\nTotal,7\nc,2\n"), [1, 5, 7, 2], keep="Total"),
    advice("use .where({'sex': ...})", by_sex, 2, follow=True),
    advice(
        "Write ages as 60, 60-64 or 110+",
        lambda a="sixty": read(f"a,x\n{a},1\n110+,2\n").ages("a")[0],
        [60, 110],
        a="60-64",
    ),
    advice("Divide them by a day", durations, [10, 20], unit=pd.Timedelta(days=1)),
    advice(
        'pass keep="NA"',
        lambda **k: len(jg.crude.exposure_table(jg.lifetimes(read("g,t\nNA,1\nEU,1\n", **k), exit="t"), "g")),
        2,
        keep="NA",
    ),
)

FROM_ONE = "duration,q\n1,0.1\n2,0.2\n"

test_standard_tables = following(
    advice(
        "rows with where=", rates("age,sex,q\n60,m,0.2\n61,m,0.3\n60,f,0.1\n61,f,0.2\n"), [0.1, 0.2], where={"sex": "f"}
    ),
    advice("with q= or hazard=", rates("age,a,b\n60,0.1,0.3\n61,0.2,0.4\n"), [0.3, 0.4], q="b"),
    advice("with q= or hazard=", rates("age,a,b\n60,0.1,0.3\n61,0.1,0.3\n"), [-np.expm1(-0.3)] * 2, hazard="b"),
    advice("add a row for 0", rates(FROM_ONE), [0.05, 0.1, 0.2], text=FROM_ONE + "0,0.05\n"),
    advice(
        "call the column policy_year", rates(FROM_ONE), [0.1, 0.2], text=FROM_ONE.replace("duration", "policy_year")
    ),
    advice(
        "divide them by 1000", lambda by=1: jg.StandardTable([60, 61], np.array([8, 9]) / by).q, [0.008, 0.009], by=1000
    ),
    advice("Give ages=", noting("ends at 69", xtbml), q(60), ages=range(60, 70)),
)
