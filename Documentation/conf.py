# SPDX-License-Identifier: GPL-2.0
"""Sphinx's settings, and the links that work both here and in a repository viewer.

A page links to another as `Title <page.rst#section>`__, which is what a viewer
needs. This file points such a link at the built page, and warns if it leads nowhere.
"""

import re
from pathlib import Path
from urllib.parse import urlsplit

from docutils import nodes
from sphinx import addnodes
from sphinx.util import logging

project = "kevent"
highlight_language = "none"
html_show_copyright = False
html_theme_options = {"page_width": "1100px"}

HERE = Path(__file__).resolve().parent
logger = logging.getLogger(__name__)


def local_links(doctree):
    """Each link to a file of the repository, with that file and the part after #."""
    for link in list(doctree.findall(nodes.reference)):
        address = urlsplit(link.get("refuri", ""))
        if address.path and not address.scheme:
            yield link, (HERE / address.path).resolve(), address.fragment


def is_page(path):
    return path.parent == HERE and path.suffix == ".rst"


def slug(title):
    """The anchor that a repository viewer gives to a heading."""
    return re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")


def link_files(app, doctree):
    for link, path, _ in local_links(doctree):
        if not path.is_file():
            logger.warning("broken link: %s", link["refuri"], location=link)
        elif not is_page(path):
            target = link["refuri"].partition("#")[0]
            link.replace_self(addnodes.download_reference("", "", *link.children, reftarget=target))


def link_pages(app, doctree, docname):
    for link, path, fragment in local_links(doctree):
        if not (is_page(path) and path.is_file()):
            continue
        address = app.builder.get_relative_uri(docname, path.stem)
        if fragment:
            sections = app.env.get_doctree(path.stem).findall(nodes.section)
            found = [s["ids"][0] for s in sections if slug(s[0].astext()) == fragment]
            if not found:
                logger.warning("no such heading: %s", link["refuri"], location=link)
                continue
            address += "#" + found[0]
        link["refuri"] = address


def setup(app):
    # Before Sphinx collects the files to copy.
    app.connect("doctree-read", link_files, priority=100)
    app.connect("doctree-resolved", link_pages)
