"""The Society of Actuaries' tables that pymort ships, and pymort's own reading of any XTbML file."""

from importlib import resources

import pymort


def xtbml(number):
    return resources.files("pymort") / f"table_xml/t{number}.xml"


def by_pymort(path):
    return [table.Values.vals for table in pymort.MortXML(path.read_text("utf-8")).Tables]
