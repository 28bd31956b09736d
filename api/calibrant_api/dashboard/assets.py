"""Styles and scripts, all from this server."""

import gzip
import hashlib
from functools import cache
from pathlib import Path

from fastapi import APIRouter, HTTPException, Request, Response

from calibrant_services.report.rendering import STATIC, plotly_file

router = APIRouter()
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


@cache
def _files() -> dict[str, bytes]:
    paths = (plotly_file(), *STATIC.iterdir(), *(Path(__file__).parent / "static").iterdir())
    return {path.name: path.read_bytes() for path in paths if path.suffix in _TYPES}


@cache
def _packed(name: str) -> bytes:
    return gzip.compress(_files()[name], 5)


@cache
def address_of(name: str) -> str:
    """It changes with the file, so browsers may keep it for good."""
    return f"/static/{name}?v={hashlib.sha256(_files()[name]).hexdigest()[:12]}"


@router.get("/static/{name}")
def asset(name: str, request: Request) -> Response:
    if name not in _files():
        raise HTTPException(404)
    headers = {"Cache-Control": "max-age=31536000, immutable", "Vary": "Accept-Encoding"}
    if packed := "gzip" in request.headers.get("accept-encoding", ""):
        headers["Content-Encoding"] = "gzip"
    content = _packed(name) if packed else _files()[name]
    return Response(content, 200, headers, _TYPES[Path(name).suffix])
