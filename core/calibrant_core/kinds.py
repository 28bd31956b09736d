"""Which kind of job a document is: one that runs a model, or one with only data."""

from calibrant_core.formats.documents import Document
from calibrant_core.methods.registry import METHODS
from calibrant_core.reweighting.kind import REWEIGHTING
from calibrant_core.spec.job import method_name
from calibrant_core.traits import DataKind, Need, Traits

DATA_KINDS = {"reweight": REWEIGHTING}


def data_kind(document: Document) -> DataKind | None:
    return next((kind for kind in DATA_KINDS.values() if kind.recognises(document)), None)


def traits_of(document: Document) -> Traits:
    """Of a job file that may not be valid, a status or a result."""
    return data_kind(document) or METHODS.get(str(method_name(document) or "auto"), Traits())


def needs(document: Document, need: Need) -> bool:
    return need in traits_of(document).needs
