"""Makes audit reports, and reads them as a person would."""

from html.parser import HTMLParser

from attestation.audit.entry_checks import AuditOptions
from attestation.audit.report.page import audit_with_report
from attestation.audit.view.filters import Filter
from attestation.verify import load_trust
from tests.support.tee import now


class Page(HTMLParser):
    """`text` and `rows` group the page by the latest element that has an id. Objects count as one part."""

    def __init__(self, html):
        super().__init__()
        self.html, self.tags, self.attributes, self.ids, self.links = html, set(), set(), set(), set()
        self.rows, self.quotations, self._text, self._part, self._open = {}, [], {}, "head", {}
        self.feed(html)
        self.text = {part: " ".join(text.split()) for part, text in self._text.items()}

    def row(self, part, *words):
        """Returns the only table row of this part that has all the words."""
        [found] = (each for each in self.rows[part] if all(word in each for word in words))
        return found

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.tags.add(tag)
        self.attributes |= given.keys()
        self.links |= {given["href"]} if "href" in given else set()
        if "id" in given:
            self.ids.add(given["id"])
            self._part = self._part if given["id"].startswith("object-") else given["id"]
        if tag in ("tr", "q"):
            self._open[tag] = ""
        elif tag in ("td", "small", "br", "dd"):
            self.handle_data("\n")

    def handle_endtag(self, tag):
        if tag == "tr":
            self.rows.setdefault(self._part, []).append(" ".join(self._open.pop(tag).split()))
        elif tag == "q":
            self.quotations.append(self._open.pop(tag))

    def handle_data(self, data):
        self._text[self._part] = self._text.get(self._part, "") + data
        self._open = {tag: text + data for tag, text in self._open.items()}


def report_of(package, trust, out, state=None, at=None, **filters):
    options = AuditOptions(load_trust(trust), at or now(), True, state=state)
    audit_with_report(package, options, out, selection=Filter(**filters))
    return Page(out.read_text())
