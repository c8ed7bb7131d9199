"""The dashboard and the API reference, served from installed packages alone."""

import os
from pathlib import Path

from fastapi import FastAPI, Response
from fastapi.openapi.docs import get_swagger_ui_html
from fastapi.responses import FileResponse, HTMLResponse
from fastapi.staticfiles import StaticFiles
from starlette.types import Scope

_STATIC = Path(__file__).parents[1] / "static"
_POLICY = (
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
)
#: Browsers ask again each time, so that after an upgrade they never mix old modules with new ones.
_HEADERS = {"Content-Security-Policy": _POLICY, "Cache-Control": "no-cache"}


class _Files(StaticFiles):
    """Static files, of which a name that no file could have is simply not found."""

    def lookup_path(self, path: str) -> tuple[str, os.stat_result | None]:
        """Older releases of Starlette let the error for a NUL or an overlong name through."""
        try:
            return super().lookup_path(path)
        except (ValueError, OSError):
            return "", None


class _DashboardFiles(_Files):
    """The dashboard's files, with its security policy."""

    async def get_response(self, path: str, scope: Scope) -> Response:
        """The file, with the policy's headers."""
        response = await super().get_response(path, scope)
        response.headers.update(_HEADERS)
        if path.endswith(".js"):
            # Browsers refuse a module of another type, and some systems' tables say text/plain.
            response.headers["Content-Type"] = "text/javascript; charset=utf-8"
        return response


def add_pages(app: FastAPI) -> None:
    """Serve the dashboard at / and the API reference at /docs."""
    app.mount("/static", _DashboardFiles(directory=_STATIC))
    app.mount("/swagger", _Files(packages=[("fastapi_swagger", "resources")]))

    @app.get("/", include_in_schema=False)
    async def dashboard() -> FileResponse:
        return FileResponse(_STATIC / "index.html", headers=_HEADERS)

    @app.get("/docs", include_in_schema=False)
    async def reference() -> HTMLResponse:
        return get_swagger_ui_html(
            openapi_url="openapi.json",
            title="dynpbdw API",
            swagger_js_url="swagger/swagger-ui-bundle.js",
            swagger_css_url="swagger/swagger-ui.css",
            swagger_favicon_url="data:,",
            swagger_ui_parameters={"validatorUrl": None},
        )
