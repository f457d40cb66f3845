"""A report's page, parsed, and the series that the tests of pages share."""

import base64
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd

_VOID_TAGS = {"meta", "link", "img", "source"}


class Node:
    def __init__(self, tag, attributes):
        self.tag = tag
        self.attributes = dict(attributes)
        self.children = []

    @property
    def classes(self):
        return (self.attributes.get("class") or "").split()

    @property
    def text(self):
        parts = [child if isinstance(child, str) else child.text for child in self.children]
        return " ".join("".join(parts).split())

    def find(self, selector):
        """All that lie inside it and have this tag, or with a dot in front this class."""
        found = []
        for child in self.children:
            if isinstance(child, Node):
                if selector == child.tag or (selector[0] == "." and selector[1:] in child.classes):
                    found.append(child)
                found += child.find(selector)
        return found


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self._open = [Node("", [])]
        self.feed(Path(path).read_text(encoding="utf-8"))
        (self.body,) = self._open[0].find("body")
        (box,) = self.body.find(".verdict")
        self.title = self.body.find("h1")[0].text
        self.headline = box.find("p")[0].text
        self.tone = "".join(box.classes[1:])
        self.verdicts = [{"text": item.text, "tone": "".join(item.classes)} for item in box.find("li")]

    def handle_starttag(self, tag, attributes):
        node = Node(tag, attributes)
        self._open[-1].children.append(node)
        if tag not in _VOID_TAGS:
            self._open.append(node)

    def handle_endtag(self, tag):
        assert self._open.pop().tag == tag

    def handle_data(self, data):
        self._open[-1].children.append(data)

    def alerts(self, kind):
        return [item.text for box in self.body.find(f".{kind}") for item in box.find("li")]

    def table(self, name):
        """Its cells as text, with the first column as the index."""
        (table,) = [table for table in self.body.find("table") if table.attributes["data-name"] == name]
        header, *rows = [[cell.text for cell in row.children if isinstance(cell, Node)] for row in table.find("tr")]
        return pd.DataFrame(rows, columns=header).set_index(header[0])

    def charts(self):
        """Each chart's wide SVG, by its caption."""
        sources = {each.find("figcaption")[0].text: each.find("img")[0].attributes["src"] for each in self.figures}
        return {caption: base64.b64decode(source.partition(",")[2]).decode() for caption, source in sources.items()}

    @property
    def figures(self):
        return self.body.find("figure")

    @property
    def command(self):
        return self.body.find("pre")[0].text


def dated(values, name="Close"):
    return pd.Series(values, pd.bdate_range("2015-01-01", periods=len(values), name="Date"), name=name)


def prices_of(returns, name="Close"):
    return dated(100 * np.exp(np.cumsum(returns) / 100), name)


def returns_with_breaches(n, breaches):
    """Standard normal returns that pass the 1% quantile at these positions, and elsewhere stay above the 2.5%."""
    returns = np.random.default_rng(1).normal(size=n).clip(-1.9, None)
    returns[list(breaches)] = -2.4
    return returns
