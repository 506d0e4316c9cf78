"""Users' text stays text in the HTML summary."""

from html.parser import HTMLParser

import jglmm

OWN_TAGS = {"div", "p", "strong", "br", "table", "caption", "thead", "tbody", "tr", "th", "td"}


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(attributes)

    def handle_data(self, text):
        self.text += text


def test_markup_in_names_and_levels_is_shown_and_not_obeyed():
    data = jglmm.datasets.load("sleepstudy")
    response, slope, group, twin, level = (
        "<i>y</i>",
        "a &amp; $b$",
        "</td><h1>",
        "<u>x",
        "<script>f()</script>",
    )
    data = data.assign(**{twin: data.Days, "f": data.Days.map(lambda day: level if day % 2 else "0 <")})
    data = data.rename(columns={"Reaction": response, "Days": slope, "Subject": group})
    fit = jglmm.fit(f"`{response}` ~ `{slope}` + `{twin}` + f + (`{slope}` | `{group}`)", data)
    page = Page(fit.summary()._repr_html_())
    assert page.tags <= OWN_TAGS
    assert {name for name, _ in page.attributes} == {"class", "style"}
    assert ("class", "tex2jax_ignore mathjax_ignore") in page.attributes
    for text in (response, slope, group, f"not estimated: {twin}", f"f[T.{level}]"):
        assert text in page.text
