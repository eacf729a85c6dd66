"""Format 2, as a step to format 3.

Its added terms came from a search, and had one fixed ridge. They are marked, so that
``estimation.format2_terms`` rebuilds them as they were. The design is marked too, so that the
checks which are run on demand stay as they were.
"""

from cipy.storage.archive import Document


def upgrade(document: Document) -> Document:
    """The same results as a document in format 3."""
    pinned = dict(document["pinned"])
    if "specification" in pinned:
        pinned["specification"] = pinned["specification"] | {"format": 2}
    return document | {"pinned": pinned, "design": document["design"] | {"before_format3": True}}
