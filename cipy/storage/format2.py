"""Format 2, as a step to format 3.

It differs in its specifications alone, whose added terms came from a search and had one fixed
ridge. They are marked, so that ``estimation.format2_terms`` rebuilds them as they were.
"""

from cipy.storage.archive import Document


def upgrade(document: Document) -> Document:
    """The same results as a document in format 3."""
    pinned = document["pinned"]
    if "specification" not in pinned:
        return document
    marked = pinned["specification"] | {"format": 2}
    return document | {"pinned": pinned | {"specification": marked}}
