"""Reading an HTML report."""

from html.parser import HTMLParser

import rbdo_mdao as rb


class Page(HTMLParser):
    """`text` has a bar after each piece of text, such as a cell."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.classes, self.sources, self.text = set(), set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.classes |= {value for name, value in attributes if name == "class"}
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += f"{data}|"


def check_report(prob, *phrases, fine=True):
    """Return the text of a Problem's report, which has these phrases and the right banner."""
    page = Page(rb.write_report(prob))
    missing = [phrase for phrase in phrases if phrase not in page.text]
    assert not missing, f"{missing} not in {page.text}"
    assert ("summary doubt" not in page.classes) == fine
    return page.text
